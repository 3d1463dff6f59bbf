"""The paper's model (Jantre), which fits each quantile level separately. docs/method/paper-model.md states it.

density     the log posterior
state       the choices that make a `Model`, what a chain samples, and where it starts
smoothing   from a count to a latent response: each way's step and likelihood
steps       the Gibbs steps, one a file
sweeps      those steps composed, as the paper prints them and in blocks. Start here.
noise       the random numbers of a sweep
chain       sweeps run by `lax.scan`

For `fitting`, `inference` and `fitter`, see `jaxqr.models`.
"""
