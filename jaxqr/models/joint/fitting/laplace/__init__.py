"""A first stage without a chain: the Laplace approximation of docs/method/laplace.md. Start at `approximation`.

Its four steps:

1. Integrate each subject's effects out, by quadrature.

    surface     the log posterior that is left, and its gradient
    blocks      the rows, in blocks of whole subjects that all have one shape
    sharing     those blocks, shared out among processes, devices and cores

2. Climb to the mode.

    start       where the search starts
    search      the search, by BFGS
    climbed     the effects of further factors, which are climbed and not integrated out

3. Draw the parameters from a normal.

    curvature   the normal at the mode, and its checks
    skew        what the normal misses of the SDs

4. Draw the effects given the parameters, in `draws`.

`choice` says which tables it can fit, and which it is given by default.

The search moves in the coordinates of a *chart*, `jaxqr.models.joint.quadrature.vector.VectorChart`. A point there is
*theta*, counted from the chart's origin. It holds the coefficients, the shape, any climbed effects, and last the SDs.

A subject's *guide* is a normal stand-in for its likelihood, which places its quadrature *nodes*. A coefficient's or an
effect's *width* is its posterior SD given the other parameters. Wiggly coefficients and climbed effects are measured in
their widths.
"""
