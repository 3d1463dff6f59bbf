"""From a design to a first stage's record, by the normal at the mode."""

from dataclasses import replace
from math import ceil
from typing import Any

import jax
import numpy as np
from scipy import linalg

from jaxqr.design import Design
from jaxqr.models.joint.distribution import KNOTS
from jaxqr.models.joint.fitting.collection import smooths_of
from jaxqr.models.joint.fitting.laplace.blocks import lay_out
from jaxqr.models.joint.fitting.laplace.curvature import Normal, normal_at_mode
from jaxqr.models.joint.fitting.laplace.draws import draw_effects, paired_normals
from jaxqr.models.joint.fitting.laplace.search import approach_mode
from jaxqr.models.joint.fitting.laplace.start import first_guess
from jaxqr.models.joint.fitting.laplace.surface import Surface, call_once
from jaxqr.models.joint.fitting.leaning import unit_terms
from jaxqr.models.joint.fitting.ranges import ranges_of
from jaxqr.models.joint.fitting.record import FirstStage
from jaxqr.models.joint.fitting.shaping import shaping_columns
from jaxqr.models.joint.mixture import RowScores
from jaxqr.models.joint.parameters import SIZE_SDS, JointModel, JointParameters
from jaxqr.models.joint.quadrature.vector import locate_draws
from jaxqr.preparation.basis import Basis
from jaxqr.runner.plan import MOST_EFFECT_VALUES
from jaxqr.runner.settings import Settings

DRAWS = 2000
USUAL_PASSES = 20
"""Besides two for each parameter."""
FEWEST_EFFECT_DRAWS = 250
USUAL_EFFECT_DRAWS = 500


class Approximator:
    """One table's. Making it begins to compile the quadrature."""

    def __init__(self, design: Design, basis: Basis, model: JointModel, settings: Settings, stream: int = 0) -> None:
        self.design = design
        self.basis = basis
        self.model = replace(model, shaping=shaping_columns(design))
        self.ranges = ranges_of(design, basis)
        self.random = np.random.default_rng([settings.seed, stream])
        table = lay_out(design, basis, self.ranges)
        self.surface = Surface(table, *first_guess(table, design, self.model), self.random)

        self.kept = count_effect_draws(design, settings.effect_draws)
        self.stride = ceil(DRAWS / self.kept)
        draws = self.kept * self.stride
        self.settings = replace(settings, replicates=1, draws=draws, warmup=0, max_draws=draws)

    def show_on(self, bar: Any) -> None:
        """Count the passes over the table on a progress bar. How many it will take is only a guess."""
        bar.total = 2 * self.surface.chart.size + USUAL_PASSES

        def count_pass() -> None:
            bar.desc = "approximating"
            bar.total = max(bar.total, bar.n + USUAL_PASSES // 2)
            bar.update()

        self.surface.count_pass = count_pass

    def blank(self) -> FirstStage:
        """One draw of the right shapes, to compile what follows for."""
        origin = self.surface.chart.origin
        drawn = jax.tree.map(lambda each: each[None], origin)
        subjects = self.surface.table.packing.places
        effects = np.zeros((1, sum(len(origin.roots[at]) for at in self.surface.chart.integrated), len(subjects)))
        return self._record(drawn, drawn.coefficients, effects.astype(np.float32))

    def search(self) -> Normal | None:
        """None if it overflows. After a failed check it goes on once, with the measured curvature and finer nodes."""
        climb = approach_mode(self.surface)
        if climb is None:
            return None
        normal = normal_at_mode(climb)
        if normal.mode.is_finite and not normal.checks.has_passed and climb.has_turns:
            climb.refine()
            normal = normal_at_mode(climb)
        return normal if normal.mode.is_finite else None

    def draw(self, normal: Normal) -> FirstStage:
        chart = self.surface.chart
        climbed = chart.climbed_places
        # Every `stride`-th draw has effects, and those are a paired set of their own.
        sets = [
            paired_normals(self.random, self.kept, chart.size, climbed.stop - climbed.start) for _ in range(self.stride)
        ]
        scatter = np.stack(sets, axis=1).reshape(-1, chart.size)
        normals = normal.skew.applied(scatter)
        if normal.checks.has_passed:
            normals += normal.finer
        drawn, widths = call_once(locate_draws, normal.mode.step + normals @ normal.root.T, chart)
        # The climbed effects follow the coefficients, as the others do.
        others = np.delete(normal.root, climbed, axis=0)
        gradients = -(scatter @ linalg.pinv(others, rtol=0))[:, : len(self.design.terms)] / widths
        effects = np.zeros((self.kept, 0, 0), np.float32)
        if self.design.groupings:
            kept = jax.tree.map(lambda each: each[:: self.stride], drawn)
            effects = draw_effects(self.surface, normal, normals[:: self.stride], kept, self.random)
        slopes = normal.mode.slopes
        scores = RowScores(slopes.location, slopes.shape, slopes.typical)
        scores = jax.tree.map(self.surface.table.packing.in_design_order, scores)
        scores = jax.tree.map(lambda each: each.astype(np.float32), scores)
        return replace(self._record(drawn, gradients, effects), approximation=normal.checks, node_scores=scores)

    def _record(self, drawn: JointParameters, gradients: np.ndarray, effects: np.ndarray) -> FirstStage:
        drawn = jax.tree.map(lambda each: np.array(each[None]), drawn)
        by_root = {at: drawn.effects[at][:, :: self.stride].astype(np.float32) for at in self.surface.chart.climbed}
        by_root |= dict(zip(self.surface.chart.integrated, np.split(effects[None], [-1], axis=2), strict=False))
        effect_draws = tuple(by_root[at] for at in sorted(by_root))
        return FirstStage(
            design=self.design,
            model=self.model,
            settings=self.settings,
            basis=self.basis,
            coefficients=drawn.coefficients,
            smooths=smooths_of(self.design, self.basis, drawn.coefficients, drawn.shape.linear, drawn.smooth_sds),
            shape=drawn.shape,
            ranges=self.ranges,
            unit_terms=unit_terms(self.design),
            roots=drawn.roots,
            gradients=gradients[None],
            stride=self.stride,
            effect_draws=effect_draws,
            effect_means=tuple(each.mean(axis=(0, 1), dtype=float) for each in effect_draws),
        )


def count_effect_draws(design: Design, asked: int | None) -> int:
    """An even number, since they come in pairs."""
    values = _count_effects(design)
    usual = USUAL_EFFECT_DRAWS if values * USUAL_EFFECT_DRAWS <= MOST_EFFECT_VALUES else FEWEST_EFFECT_DRAWS
    wanted = max(asked or usual, FEWEST_EFFECT_DRAWS)
    return wanted + wanted % 2


def record_bytes(design: Design, settings: Settings) -> int:
    """Roughly, the size of a fit: its draws of the parameters, curves and effects, and what it keeps of each row."""
    terms = len(design.terms)
    quantiles = len(settings.quantiles)
    in_a_draw = 2 * terms + 3 * len(shaping_columns(design)) + SIZE_SDS.size + len(KNOTS) + quantiles * (terms + 1)
    in_a_row = terms + 10 + 3 * quantiles
    effects = count_effect_draws(design, settings.effect_draws) * _count_effects(design)
    return 8 * (DRAWS * in_a_draw + len(design.y) * in_a_row) + 4 * effects


def _count_effects(design: Design) -> int:
    """In one draw, with the spread effects."""
    return sum(len(each.levels) * (len(each.terms) + 1) for each in design.groupings)
