"""The names of the arrays' axes, and the shapes that recur. Only the tests check them at run time.

    rows             the rows as the caller gave them
    depth, tiles     the same rows once tiled; see `jaxqr.panel.tiled`
    terms            the fixed-effect columns, the paper's k; `within` and `between` are their two kinds
    effects          one factor's random-effect columns, the paper's l
    levels           that factor's levels, such as the paper's N subjects

Shapes are those of one chain. `vmap` puts its own axes in front. An axis marked # may have length one and broadcast,
and one marked _ may have any length.

The algebra has the symbols of docs/method/paper-model.md, and three matrices. X holds each row's x, S holds each row's
q in the columns of its level, and the diagonal W holds each row's precision.
"""

from typing import Any, TypeAlias

from jaxtyping import Array, Bool, Float

AnyArray: TypeAlias = Any
"""For use with named axes where an array may be NumPy's, JAX's or a tracer."""

Scalar = Float[Array, ""]
Hyperparameter = Float[Array, ""] | float
"""A number of a prior or a smoothing: a float as the user gives it, and an array once it is traced."""
ByRow = Float[Array, "depth tiles"]
ByTerm = Float[Array, " terms"]
TermMask = Bool[Array, " terms"]
Effects = Float[Array, "effects levels"]
Root = Float[Array, "effects effects"]
"""The lower-triangular L of a factor's covariance LL'."""
AnyEffects = Float[Array, "_effects _levels"]
"""A factor's effects in a sequence over the factors, whose sizes differ."""
AnyRoot = Float[Array, "_effects _effects"]
"""A factor's root in a sequence over the factors, whose sizes differ."""
Strata = Float[Array, "2 depth tiles"]
