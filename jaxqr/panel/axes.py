"""The names of the arrays' axes, and the shapes that recur. They document; nothing checks them at run time.

    rows             the rows as the caller gave them
    depth, tiles     the same rows once tiled; see `jaxqr.panel.tiled`
    terms            the fixed-effect columns, the paper's k; `within` and `between` are their two kinds
    effects          one factor's random-effect columns, the paper's l
    levels           that factor's levels, such as the paper's N subjects

Shapes are those of one chain. `vmap` puts its own axes in front.
"""

from typing import Any, TypeAlias

from jaxtyping import Array, Bool, Float

AnyArray: TypeAlias = Any
"""For use with named axes where an array may be NumPy's, JAX's or a tracer."""

Scalar = Float[Array, ""]
ByRow = Float[Array, "depth tiles"]
ByTerm = Float[Array, " terms"]
TermMask = Bool[Array, " terms"]
Effects = Float[Array, "effects levels"]
Root = Float[Array, "effects effects"]
"""The lower-triangular L of a factor's covariance LL'."""
Strata = Float[Array, "2 depth tiles"]
