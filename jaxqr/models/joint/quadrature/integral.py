"""Each subject's likelihood with its effects integrated out, and its derivatives.

Nothing here knows the fixed columns, only what they come to in each row. So one program serves every formula.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxqr.linalg.triangular import multiply, solve_upper
from jaxqr.linalg.xla import compute_once, standard_promotion, sum_segments, sum_slices
from jaxqr.models.joint.density import weighted_logs
from jaxqr.models.joint.distribution import LatentInterval, Shape, make_law
from jaxqr.models.joint.quadrature.guides import Guides, Moments
from jaxqr.models.joint.quadrature.rules import ByNode, Rule
from jaxqr.panel.axes import AnyArray

ByRow = Float[AnyArray, " rows"]


class BlockRows(NamedTuple):
    """The responses of some whole subjects. See `Panel` and `Target` for the fields."""

    y: ByRow
    resolution: ByRow | None
    censoring: ByRow | None
    weights: ByRow
    centre: Float[AnyArray, ""] | None
    location_range: Float[AnyArray, "2"] | None


class Subjects(NamedTuple):
    """Whose those rows are."""

    codes: Int[AnyArray, " rows"]
    columns: Float[AnyArray, "effects rows"]


class Placing(NamedTuple):
    """Where each subject's nodes lie."""

    guides: Guides
    shifts: Float[AnyArray, "effects subjects"]
    """Of the lattice. They must not be those that the guides were matched under, or the errors would not cancel."""


class Local(NamedTuple):
    """The parameters as each row or subject has them. Where a parameter is shared, that last axis has length one."""

    location: ByRow
    """With the offset."""
    shape: Shape
    """`linear` is what the coefficients come to in each row. It sets the precision."""
    typical: Float[AnyArray, " #rows"]
    fixed: Float[AnyArray, "effects+1 subjects"] | None = None
    """What the fixed columns add to each subject's effects. See `Guides`."""
    root: Float[AnyArray, "effects+1 effects+1 #subjects"] | None = None
    """Of the covariance of the effects and the spread."""


class Nodes(NamedTuple):
    """Each subject's posterior, in SDs of its guide."""

    units: list[ByNode]
    """For each effect, and then the spread."""
    shares: ByNode


class Integrated(NamedTuple):
    """Without random effects each row counts as a subject, and there are no nodes."""

    logs: Float[AnyArray, " subjects"]
    slopes: Local
    """Of their sum, with a copy of every shared parameter for each row or subject."""
    shares: ByNode | None
    moments: Moments | None


def log_marginals(
    local: Local, rows: BlockRows, subjects: Subjects, placing: Placing, rule: Rule
) -> tuple[Float[Array, " subjects"], Nodes]:
    """The nodes follow the parameters as the guides do."""
    assert local.root is not None and local.fixed is not None
    dtype = local.shape.linear.dtype
    law = placing.guides.conditional(local.root, local.fixed)
    # A node u stands for the standardised effects middle + axes u. The axes are an upper triangle.
    middle = law.standardised(jnp.zeros_like(law.mean))
    axes = solve_upper(law.cholesky, jnp.eye(len(middle), dtype=middle.dtype)[..., None])
    affine = compute_once(jnp.concatenate([middle[:, None], axes], axis=1))

    # Each row works out its subject's nodes, which is quicker than to fetch them.
    effects = jnp.take(compute_once(multiply(law.root, affine)), subjects.codes, axis=-1, mode="clip")
    on_location = sum_slices(subjects.columns[:, None] * effects[:-1])
    on_log_scale = effects[-1].astype(dtype)
    units, _ = rule.nodes(placing.shifts[:, subjects.codes].astype(dtype))
    shift = _at_nodes(on_location[1:].astype(dtype), units)
    spread = _at_nodes(on_log_scale[-1:], units[-1:])
    shape = local.shape._replace(linear=local.shape.linear.at[0].add(on_log_scale[0]))
    by_row = _log_rows(local._replace(location=local.location + on_location[0], shape=shape), rows, shift, spread)

    units, log_weights = compute_once(rule.nodes(placing.shifts.astype(dtype)))
    standardised = (compute_once(each[0]) + _at_nodes(each[1:], units) for each in affine.astype(dtype))
    log_prior = sum(each**2 for each in standardised) * -0.5
    logs = sum_segments(by_row, subjects.codes, log_weights.shape[-1]) + (log_prior + log_weights)
    totals = jax.nn.logsumexp(logs, axis=0)
    log_volume = sum(jnp.log(axes[at, at]) for at in range(len(axes)))
    return totals + log_volume, Nodes(units, jnp.exp((logs - totals).astype(dtype)))


def _at_nodes(slopes: Float[Array, "units items"], units: Sequence[Array]) -> Float[Array, "nodes items"]:
    """The slopes are stored, so that each of their derivatives is a sum over the nodes that XLA can vectorise."""
    return sum(map(jnp.multiply, compute_once(jnp.unstack(slopes)), units), jnp.zeros((), slopes.dtype))


@standard_promotion
def integrate(
    local: Local, rows: BlockRows, subjects: Subjects | None, placing: Placing | None, rule: Rule | None
) -> Integrated:
    """The log marginal likelihoods, with all that the search needs of them."""

    def total(copies: Local) -> tuple[Array, tuple[Array, Nodes | None]]:
        if subjects is None or placing is None or rule is None:
            logs = _log_rows(copies, rows, jnp.zeros(()), jnp.zeros(()))
            nodes = None
        else:
            logs, nodes = log_marginals(copies, rows, subjects, placing, rule)
        return jnp.sum(logs), (logs, nodes)

    slopes, (logs, nodes) = jax.grad(total, has_aux=True)(_with_copies(local))
    return Integrated(logs, slopes, nodes and nodes.shares, nodes and Moments.of(*nodes))


def _log_rows(local: Local, rows: BlockRows, shift: Array, spread: Array) -> Array:
    location, (log_scale, *others) = compute_once((local.location, jnp.unstack(local.shape.linear)))
    location, log_scale = compute_once((location + shift, log_scale + spread.astype(log_scale.dtype)))
    law = make_law(location, [log_scale, *others], local.shape, local.typical, rows.centre)
    interval = LatentInterval.of(rows.y, rows.resolution, rows.censoring)
    return weighted_logs(*compute_once((law, interval)), rows.weights, rows.location_range)


def _with_copies(local: Local) -> Local:
    """Their derivatives give each subject's own score, and cost less than one sum over all nodes and rows."""

    def copied(values: Array, like: Array) -> Array:
        return jnp.broadcast_to(values, (*values.shape[:-1], like.shape[-1]))

    shape, typical = jax.tree.map(lambda each: copied(each, local.location), (local.shape, local.typical))
    root = None if local.root is None or local.fixed is None else copied(local.root, local.fixed)
    return local._replace(shape=shape, typical=typical, root=root)
