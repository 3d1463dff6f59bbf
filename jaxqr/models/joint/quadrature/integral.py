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
from jaxqr.models.joint.distribution import LOG_SCALE, LatentInterval, Shape, make_law
from jaxqr.models.joint.quadrature.guides import Guides, Moments, Roots, Vectors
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
    """Each row's subject, and the covariates that the subject's effects multiply."""

    codes: Int[AnyArray, " rows"]
    columns: Float[AnyArray, "effects rows"]


class Placing(NamedTuple):
    """Where each subject's nodes lie."""

    guides: Guides
    shifts: Float[AnyArray, "effects subjects"]
    """The lattice's shifts. If the guides had been matched under these same shifts, the errors would not cancel."""


class Local(NamedTuple):
    """The parameters as each row or subject has them. Where a parameter is shared, that last axis has length one."""

    location: ByRow
    """The offset plus x'gamma."""
    shape: Shape
    """The shape, whose `linear` is what the coefficients come to in each row. That part sets the precision."""
    typical: Float[AnyArray, " #rows"]
    """See `Shape.typical`."""
    fixed_part: Vectors | None = None
    """The part of a subject's locations and log scales that its effects and spread could stand in for. See `guides`."""
    root: Roots | None = None
    """The root of the covariance of the effects and the spread."""


class Nodes(NamedTuple):
    """Each subject's posterior, as weighted points."""

    deviates: list[ByNode]
    """The deviates of each effect, and then of the spread."""
    shares: ByNode
    """Each node's share of its subject's integral."""


class Integrated(NamedTuple):
    """The integrals of a block. Without random effects each row counts as a subject, and there are no nodes."""

    logs: Float[AnyArray, " subjects"]
    """Each subject's log marginal likelihood."""
    slopes: Local
    """The derivatives of the sum of the `logs`, with a copy of every shared parameter for each row or subject."""
    shares: ByNode | None
    moments: Moments | None


@standard_promotion
def integrate(
    local: Local, rows: BlockRows, subjects: Subjects | None, placing: Placing | None, rule: Rule | None
) -> Integrated:
    """The log marginal likelihoods, with all that the search needs of them."""

    def total(copies: Local) -> tuple[Array, tuple[Array, Nodes | None]]:
        if subjects is None or placing is None or rule is None:
            logs = _log_rows(copies, rows, shift=jnp.zeros(()), spread=jnp.zeros(()))
            nodes = None
        else:
            logs, nodes = log_marginals(copies, rows, subjects, placing, rule)
        return jnp.sum(logs), (logs, nodes)

    slopes, (logs, nodes) = jax.grad(total, has_aux=True)(_with_copies(local))
    if nodes is None:
        return Integrated(logs, slopes, shares=None, moments=None)
    return Integrated(logs, slopes, nodes.shares, Moments.of(nodes.deviates, nodes.shares))


def log_marginals(
    local: Local, rows: BlockRows, subjects: Subjects, placing: Placing, rule: Rule
) -> tuple[Float[Array, " subjects"], Nodes]:
    """Each subject's log marginal likelihood, and its posterior at the nodes.

    The node u stands for the standardised effects v = middle + axes u, and so for the effects Lv. The middle and the
    axes are those of the guide's law, so the nodes follow the parameters. The marginal likelihood is

        det(axes) times the sum over the nodes of weight exp(-v'v / 2) likelihood(Lv).
    """
    assert local.root is not None and local.fixed_part is not None
    dtype = local.shape.linear.dtype
    law = placing.guides.conditional(local.root, local.fixed_part)
    middle = law.standardised(jnp.zeros_like(law.mean))
    axes = solve_upper(law.cholesky, jnp.eye(len(middle), dtype=middle.dtype)[..., None])
    # Each v as a line in the deviates: its value at zero, and then its slopes.
    lines = compute_once(jnp.concatenate([middle[:, None], axes], axis=1))
    by_row = _log_rows_at_nodes(compute_once(multiply(law.root, lines)), local, rows, subjects, placing, rule)

    deviates, log_weights = compute_once(rule.nodes(placing.shifts.astype(dtype)))
    standardised = (compute_once(line[0]) + _at_nodes(line[1:], deviates) for line in lines.astype(dtype))
    log_prior = sum(each**2 for each in standardised) * -0.5
    log_likelihood = sum_segments(by_row, subjects.codes, log_weights.shape[-1])
    by_node = log_likelihood + (log_prior + log_weights)
    totals = jax.nn.logsumexp(by_node, axis=0)
    log_determinant = sum(jnp.log(axes[at, at]) for at in range(len(axes)))  # The axes are an upper triangle.
    logs = totals + log_determinant
    return logs, Nodes(deviates, shares=jnp.exp((by_node - totals).astype(dtype)))


def _log_rows_at_nodes(
    lines: Float[Array, "joined joined+1 subjects"],
    local: Local,
    rows: BlockRows,
    subjects: Subjects,
    placing: Placing,
    rule: Rule,
) -> Float[Array, "nodes rows"]:
    """Each row's weighted log-likelihood at each of its subject's nodes.

    `lines` has each effect and then the spread as a line in the deviates: its value at zero, and then its slopes.
    """
    dtype = local.shape.linear.dtype
    by_row = jnp.take(lines, subjects.codes, axis=-1, mode="clip")
    location_line = sum_slices(subjects.columns[:, None] * by_row[:-1])
    spread_line = by_row[-1].astype(dtype)
    # Each row works out its subject's nodes, which is quicker than to fetch them.
    deviates, _ = rule.nodes(placing.shifts[:, subjects.codes].astype(dtype))
    shift = _at_nodes(location_line[1:].astype(dtype), deviates)
    spread = _at_nodes(spread_line[-1:], deviates[-1:])  # The spread depends on its own deviate alone.
    shape = local.shape._replace(linear=local.shape.linear.at[LOG_SCALE].add(spread_line[0]))
    at_middle = local._replace(location=local.location + location_line[0], shape=shape)
    return _log_rows(at_middle, rows, shift, spread)


def _at_nodes(slopes: Float[Array, "slopes items"], deviates: Sequence[Array]) -> Float[Array, "nodes items"]:
    """The sum of the slopes times their deviates.

    The slopes are stored, so that each of their derivatives is a sum over the nodes that XLA can vectorise.
    """
    stored = compute_once(jnp.unstack(slopes))
    return sum(map(jnp.multiply, stored, deviates), jnp.zeros((), slopes.dtype))


def _log_rows(local: Local, rows: BlockRows, shift: Array, spread: Array) -> Array:
    """Each row's weighted log-likelihood, with `shift` added to its location and `spread` to its log scale."""
    location, linear = compute_once((local.location, jnp.unstack(local.shape.linear)))
    log_scale, *others = linear
    location, log_scale = compute_once((location + shift, log_scale + spread.astype(log_scale.dtype)))
    law = make_law(location, [log_scale, *others], local.shape, local.typical, rows.centre)
    law, interval = compute_once((law, LatentInterval.of(rows.y, rows.resolution, rows.censoring)))
    return weighted_logs(law, interval, rows.weights, rows.location_range)


def _with_copies(local: Local) -> Local:
    """Give each row or subject its own copy of the parameters that they share.

    The derivatives in the copies give each subject's own score, and cost less than one sum over all nodes and rows.
    """

    def copied(values: Array, like: Array) -> Array:
        return jnp.broadcast_to(values, (*values.shape[:-1], like.shape[-1]))

    shape = jax.tree.map(lambda each: copied(each, local.location), local.shape)
    typical = copied(local.typical, local.location)
    root = None if local.root is None or local.fixed_part is None else copied(local.root, local.fixed_part)
    return local._replace(shape=shape, typical=typical, root=root)
