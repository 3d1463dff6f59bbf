"""Where the search starts: least squares on the latent scale, as a chain does, but with nothing scattered."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxqr.design import Design
from jaxqr.models.joint.distribution import KNOTS, LOGISTIC_SD, Shape
from jaxqr.models.joint.fitting.laplace.blocks import PackedTable, squares_by_subject
from jaxqr.models.joint.fitting.preparation import subject_factor
from jaxqr.models.joint.parameters import INTERCEPT_MEANS, SHAPE_SMOOTH_SCALE, JointModel, JointParameters
from jaxqr.models.joint.quadrature.guides import Guides
from jaxqr.models.joint.quadrature.vector import VectorChart
from jaxqr.models.joint.start import FRINGE, HUBER_STEPS, ROUGH
from jaxqr.panel import Group, Panel, make_panel

FIRST_SPREAD_SD = 0.2


def first_guess(table: PackedTable, design: Design, model: JointModel) -> tuple[VectorChart, Guides | None]:
    """A chart whose origin is the start, and the subjects' first guides if there are random effects."""
    weights = table.rows.weights
    y = table.rows.y
    outline = _outline(design)
    latent = y if design.is_measured else np.log(y + 0.5)
    precision = np.where(design.wiggly.any(axis=0), ROUGH**-2, model.coefficient_precision(outline.penalised))
    coefficients, residuals = _regress(table, latent - table.offset, precision, is_robust=design.is_measured)
    squares = residuals**2
    if not design.is_measured:  # A low count hides most of its latent value's scatter.
        squares += 1 / (y + 0.5)
    # The rows and the factors share the variance equally.
    sd = np.sqrt((1 + weights @ squares) / weights.sum() / (1 + len(design.groupings)))

    shape = _plain_shape(table, design, sd)
    predictors = len(shape.linear)
    smooth_sds: Any = None
    if design.smooths:
        smooth_sds = np.outer([ROUGH] + [SHAPE_SMOOTH_SCALE] * predictors, np.ones(len(design.smooths)))
    origin = JointParameters(coefficients, shape, effects=(), roots=(), smooth_sds=smooth_sds)
    chart = VectorChart(origin, model, outline, levels=(), information=(), wiggles=None, climbed={})
    location_information = weights @ table.fixed**2 / sd**2
    shape_information = np.tile(weights @ table.shaping**2, predictors)
    chart = chart.with_wiggles(np.append(location_information, shape_information))
    if table.subjects is None:
        return chart, None

    # The first guides are normal regressions, which know nothing of the spread.
    columns = table.subjects.columns
    response = table.fixed @ coefficients + residuals
    curvature = squares_by_subject(table.packing, columns, weights / sd**2).transpose(1, 2, 0)
    pull = table.members @ (weights * response / sd**2 * columns).T
    guides = Guides.of_location(curvature, pull.T)
    return _with_factors(chart, table, design, sd).with_guides(guides), guides


def _plain_shape(table: PackedTable, design: Design, sd: float) -> Shape:
    """A logistic law with this SD, and for counts some excess zeros."""
    predictors = 2 if design.is_measured else 3  # The log scale, the tilt, and the log odds of an excess zero.
    linear = np.zeros((predictors, table.shaping.shape[1]))
    linear[0, 0] = np.log(sd / LOGISTIC_SD)
    if not design.is_measured:  # The search soon drops the excess zeros that it does not need, but seldom finds them.
        excess = np.average(table.rows.y == 0, weights=table.rows.weights) / 2
        linear[2, 0] = np.log(excess / (1 - excess) + np.exp(INTERCEPT_MEANS[2]))
    return Shape(linear, by_size=np.zeros((2, 2)), bends=np.zeros(len(KNOTS)))


def _with_factors(chart: VectorChart, table: PackedTable, design: Design, sd: float) -> VectorChart:
    """Each factor's effects start at zero, and with the same `sd` as the rows."""
    assert table.subjects is not None
    weights = table.rows.weights
    subject = subject_factor(design)
    levels = [len(each.levels) for each in design.groupings]
    climbed = [at for at in range(len(levels)) if at != subject]
    ends = np.cumsum([levels[at] for at in climbed])
    information = np.split(weights @ table.climbed**2 / sd**2, ends)[:-1]

    roots = [np.eye(len(each.terms)) * sd for each in design.groupings]
    typical_column = np.sqrt(np.average(table.subjects.columns**2, weights=weights, axis=1).mean())
    roots[subject] /= typical_column
    roots.append(np.full((1, 1), FIRST_SPREAD_SD))
    effects = [np.zeros((1, count)) for count in levels]
    effects[subject] = np.zeros((1, 0))  # The subjects' are integrated out.
    of_factors: dict[str, Any] = {"roots": tuple(roots), "effects": tuple(effects)}
    return chart._replace(
        origin=chart.origin._replace(**of_factors),
        levels=tuple(np.array(each, float) for each in (*levels, levels[subject])),
        climbed=dict(zip(climbed, information, strict=True)),
    )


def _outline(design: Design) -> Panel:
    """A panel of one row, with the design's columns and factors. See `VectorChart.outline`."""
    groups = [Group(np.zeros(1, int), np.ones((1, len(each.terms))), each.blocks) for each in design.groupings]
    unpenalised = [0, *range(design.plain, len(design.terms))]
    panel = make_panel(np.zeros(1), np.zeros((1, len(design.terms))), groups, unpenalised=unpenalised, spare=0)
    resolution: Any = np.ones(()) if design.is_measured else None
    return replace(panel, resolution=resolution, wiggly=design.wiggly if design.smooths else None)


def _regress(
    table: PackedTable, response: np.ndarray, precision: np.ndarray, *, is_robust: bool
) -> tuple[Any, np.ndarray]:
    """Return a ridge regression's coefficients and residuals. A robust one counts a stray as if on the fringe."""
    fringe = FRINGE if is_robust else np.inf
    residuals = response
    for _ in range(HUBER_STEPS):
        weights = table.rows.weights / np.maximum(np.abs(residuals) / fringe, 1)
        weighted = table.fixed.T * weights
        coefficients = np.linalg.solve(weighted @ table.fixed + np.diag(precision), weighted @ response)
        earlier = residuals
        residuals = response - table.fixed @ coefficients
        if max(np.abs(earlier).max(), np.abs(residuals).max()) <= fringe:
            break
    return coefficients, residuals.clip(-fringe, fringe)
