"""The loss that a quantile minimises."""

from jaxtyping import Float, Real

from jaxqr.panel.axes import AnyArray


def check_loss(
    residual: Real[AnyArray, "*shape"], quantile: Float[AnyArray, "*#shape"] | float
) -> Float[AnyArray, "*shape"]:
    """rho(r) = r (p - [r < 0]). Plain arithmetic, so NumPy arrays stay NumPy's and keep their precision."""
    return residual * (quantile - (residual < 0))
