"""The joint model: all quantile levels share one set of random effects. docs/joint.md derives it.

    Q_p(y + u | x, a) = p + exp(offset + x'beta(p) + lambda(p) a),        a = s'alpha,  alpha ~ N(0, Sigma).

That is for a subject of typical spread. A subject's *spread effect* b ~ N(0, tau^2) sets its quantiles exp(b) times as
far from its median, on the log scale. A level's coefficients and its loading lambda make up its *curve*. The curves
of a fixed grid of levels define a whole distribution for the counts, under which the effects are drawn.

`jaxqr.joint.chain` composes the `steps`; start there. Around them:

grid, distribution      the grid, and the distribution of a count that its curves imply
likelihood, mixture     that distribution at the fitted rows, and at any rows with the effects integrated out
scores, equations       the rows' check-loss scores, and the estimating equations that are made of them
absorption              how much of a column the random effects can stand in for
moments                 the averages over draws from which the sandwich is made
state, start, noise     what a chain holds, where it starts, and its random numbers
rows, row_effects       the data and the effects, row by row; `columns` multiplies by them
"""
