"""The joint model: all quantile levels share one set of random effects. docs/method/joint-model.md states it.

It has two stages, and the second feeds nothing back.

1. Sample the exact posterior of a flexible distribution for the counts. Start at `chain`, which composes the `steps`.

    distribution    the law of one response: its probabilities and its likelihood
    parameters      what is sampled, and the prior
    density         the two together, on a panel
    guide           a Gaussian stand-in for the likelihood, along which the effects follow the other parameters
    coordinates     those other parameters as one free vector
    wiggles         the part of that vector that the smooths have
    start, noise    where a chain starts, and its random numbers

   Or integrate the effects out by `quadrature`, and approximate what is left.

2. Given those draws, solve each quantile's regression. Read `loss`, and then `curves`.

    rows            what the regression is given
    loss            the check loss: its scores, and what the first stage expects of them
    curves          the search for its minimum, and what the intervals need of that
    leaning         the prior of a smooth, which leans on the first stage
    minimise        BFGS, from gradients alone
    panel_curves    all of that on a panel

`mixture` averages the law over draws, for predictions and intervals. `public` is what `jaxqr.core` offers.

For `fitting`, `inference` and `fitter`, see `jaxqr.models`.
"""
