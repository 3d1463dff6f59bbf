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
    rows = table.rows
    outline = _outline(design)
    latent = rows.y if design.is_measured else np.log(rows.y + 0.5)
    precision = np.where(design.wiggly.any(axis=0), ROUGH**-2, model.coefficient_precision(outline.penalised))
    coefficients, residuals = _regress(table, latent - table.offset, precision, is_robust=design.is_measured)
    squares = residuals**2
    if not design.is_measured:  # A low count hides most of its latent value's scatter.
        squares += 1 / (rows.y + 0.5)
    # The rows and the subjects share the variance.
    sd = np.sqrt((1 + rows.weights @ squares) / rows.weights.sum() / (1 + len(design.groupings)))

    linear = np.zeros((2 if design.is_measured else 3, table.shaping.shape[1]))
    linear[0, 0] = np.log(sd / LOGISTIC_SD)
    if not design.is_measured:  # The search soon drops the excess zeros that it does not need, but seldom finds them.
        excess = np.average(rows.y == 0, weights=rows.weights) / 2
        linear[2, 0] = np.log(excess / (1 - excess) + np.exp(INTERCEPT_MEANS[2]))
    shape = Shape(linear, np.zeros((2, 2)), np.zeros(len(KNOTS)))
    smooth_sds = np.outer([ROUGH, *[SHAPE_SMOOTH_SCALE] * len(linear)], np.ones(len(design.smooths)))
    parameters = JointParameters._make([coefficients, shape, (), (), smooth_sds if design.smooths else None])
    wiggles = np.append(rows.weights @ table.fixed**2 / sd**2, [rows.weights @ table.shaping**2] * len(linear))
    chart = VectorChart(parameters, model, outline, (), (), None, {}).with_wiggles(wiggles)
    if table.subjects is None:
        return chart, None

    columns = table.subjects.columns
    # The first guides are normal regressions, which know nothing of the spread.
    curvature = squares_by_subject(table.packing, columns, rows.weights / sd**2).transpose(1, 2, 0)
    pull = table.members @ (rows.weights * (table.fixed @ coefficients + residuals) / sd**2 * columns).T
    guides = Guides.of_location(curvature, pull.T)
    return _with_factors(chart, table, design, sd).with_guides(guides), guides


def _with_factors(chart: VectorChart, table: PackedTable, design: Design, sd: float) -> VectorChart:
    """Each factor's effects start at zero, and with the same `sd` as the rows."""
    assert table.subjects is not None
    weights = table.rows.weights
    subject = subject_factor(design)
    levels = [len(each.levels) for each in design.groupings]
    others = [at for at in range(len(levels)) if at != subject]
    information = np.split(weights @ table.climbed**2 / sd**2, np.cumsum([levels[at] for at in others]))

    size = np.sqrt(np.average(table.subjects.columns**2, weights=weights, axis=1).mean())
    roots = [np.eye(len(each.terms)) * sd for each in design.groupings]
    roots[subject] /= size
    effects = [np.zeros((1, count if at in others else 0)) for at, count in enumerate(levels)]
    parts: Any = {"roots": (*roots, np.full((1, 1), FIRST_SPREAD_SD)), "effects": tuple(effects)}
    return chart._replace(
        origin=chart.origin._replace(**parts),
        levels=tuple(np.array(each, float) for each in (*levels, levels[subject])),
        climbed=dict(zip(others, information, strict=False)),
    )


def _outline(design: Design) -> Panel:
    """See `VectorChart.outline`."""
    groups = [Group(np.zeros(1, int), np.ones((1, len(each.terms))), each.blocks) for each in design.groupings]
    unpenalised = [0, *range(design.plain, len(design.terms))]
    panel = make_panel(np.zeros(1), np.zeros((1, len(design.terms))), groups, unpenalised=unpenalised, spare=0)
    resolution: Any = np.ones(()) if design.is_measured else None
    return replace(panel, resolution=resolution, wiggly=design.wiggly if design.smooths else None)


def _regress(
    table: PackedTable, response: np.ndarray, precision: np.ndarray, *, is_robust: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the residuals. If it is robust, a stray value counts as one on the fringe."""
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
