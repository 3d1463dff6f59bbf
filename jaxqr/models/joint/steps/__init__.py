"""The steps of a joint sweep, in order. Each is a pure function of its noise, and leaves the posterior invariant.

subjects        each subject's effects and spread, by Metropolis steps
centred         the covariances and the intercept, given where the effects put each row
hamiltonian     all other parameters together, with the effects following

`tuning` learns what they need during warm-up, from the curvature that `information` measures.
"""
