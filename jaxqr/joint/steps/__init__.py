"""The steps of a joint sweep, one a file. `jaxqr.joint.chain` composes them.

curves      each level's curve, by a Newton step on its estimating equations
effects     the random effects and the spread effects, level by level
shared      their covariances together with them, and the means of crossed factors
metropolis  the conditional that `effects` and `shared` leave invariant, and their proposal
tuning      the running means that set the length of the steps
"""
