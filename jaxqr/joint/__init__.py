"""The joint model: all quantile levels share one set of random effects. docs/joint.md derives it.

    Q_p(y + u | x, a) = p + exp(offset + x'beta(p) + lambda(p) a),        a = s'alpha,  alpha ~ N(0, Sigma).

That is for a subject of typical spread. A subject's *spread effect* b ~ N(0, tau^2) sets its quantiles exp(b) times as
far from its median, on the log scale. A level's coefficients and its loading lambda make up its *curve*. The curves
of a fixed grid of levels define a whole distribution for the counts, under which the effects are drawn.

`jaxqr.joint.chain` composes the steps; start there.
"""
