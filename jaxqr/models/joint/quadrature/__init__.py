"""The first stage's posterior with the effects integrated out, as pure JAX functions. `fitting/laplace` climbs it.

rules       where the nodes lie
guides      the normal stand-ins that place each subject's nodes
integral    each subject's marginal likelihood, and its derivatives
vector      the other parameters as one free vector, with their prior
marginal    the marginal posterior on a panel, for `jaxqr.core`

A subject's integral is a weighted sum over its *nodes*. A node is a vector of *deviates*: values of the effects and the
spread, measured in the SDs of that subject's guide. The axis `joined` runs over those effects and then the spread.
"""
