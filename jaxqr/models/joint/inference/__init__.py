"""What a joint fit answers. Its front is `view`.

The second stage, which runs once the first is done:

    estimation      from the first stage's draws to each quantile's curve
    regression      the arrays and the calls that this takes

The intervals, worked out on first use from what a saved fit holds:

    intervals       the curves' covariance, corrected for leverage, and its degrees of freedom
    sandwich        each cluster's pull on a curve
    propagation     the part of a pull that goes through the first stage
    excess_zeros    what that would miss, since the likelihood is far from linear in their log odds
    working         the first stage's scores, and the linear mixed model that approximates it

The law of some rows, and what follows from that:

    predictive      rows as mixtures over the draws, cut into `blocks`
    histories       some subjects' effects, given further rows of theirs
    quantiles, probabilities, simulation, marginal, population, criteria

The rest make tables and words: `tables`, `sensitivity`, `facts`, `notes` and `export`. `format2` has all that is
particular to a fit from jaxqr 0.1.
"""
