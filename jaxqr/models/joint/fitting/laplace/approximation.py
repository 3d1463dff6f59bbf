"""From a design to a first stage's record, by the normal at the mode.

`Approximator.search` finds that normal, and `Approximator.draw` fills the same record with its draws as a chain would.
"""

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
"""The fewest draws of the parameters."""
FEWEST_EFFECT_DRAWS = 250
USUAL_EFFECT_DRAWS = 500
"""How many of those draws have their effects: the first number for a large table, and the second for any other."""
USUAL_PASSES = 20
"""A search takes about so many passes over the table, and two more for each parameter."""


class Approximator:
    """The Laplace approximation for one table. Making it begins to compile the quadrature."""

    def __init__(self, design: Design, basis: Basis, model: JointModel, settings: Settings, stream: int = 0) -> None:
        self.design = design
        self.basis = basis
        self.model = replace(model, shaping=shaping_columns(design))
        self.ranges = ranges_of(design, basis)
        self.random = np.random.default_rng([settings.seed, stream])
        table = lay_out(design, basis, self.ranges)
        chart, guides = first_guess(table, design, self.model)
        self.surface = Surface(table, chart, guides, self.random)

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
        """A record with one draw of the right shapes, for which the later programs can be compiled."""
        chart = self.surface.chart
        drawn = jax.tree.map(lambda each: each[None], chart.origin)
        subjects = len(self.surface.table.packing.places)
        effects_of_one = sum(len(chart.origin.roots[at]) for at in chart.integrated)
        effects = np.zeros((1, effects_of_one, subjects), np.float32)
        return self._record(drawn, gradients=drawn.coefficients, subject_effects=effects)

    def search(self) -> Normal | None:
        """Find the normal at the mode, or None if the log posterior overflows."""
        climb = approach_mode(self.surface)
        if climb is None:
            return None
        normal = normal_at_mode(climb)
        if normal.mode.is_finite and not normal.checks.has_passed and climb.may_go_on:
            # Go on once more, with the measured curvature and finer nodes.
            climb.refine()
            normal = normal_at_mode(climb)
        return normal if normal.mode.is_finite else None

    def draw(self, normal: Normal) -> FirstStage:
        """Draw the parameters, and then the effects given them."""
        chart = self.surface.chart
        standard = self._standard_normals()
        normals = normal.skew.applied(standard)
        if normal.checks.has_passed:
            normals += normal.to_finer_mode
        drawn, widths = call_once(locate_draws, normal.mode.theta + normals @ normal.root.T, chart)

        # These are `FirstStage.gradients`, taken from the normal before its skew.
        # A normal's log density has the gradient -root^-T times its standard normals. The climbed effects are left
        # out of the root, so that they follow the coefficients as the other effects do.
        marginal_root = np.delete(normal.root, chart.climbed_places, axis=0)
        step_gradients = -(standard @ linalg.pinv(marginal_root, rtol=0))
        gradients = step_gradients[:, : len(self.design.terms)] / widths

        effects = np.zeros((self.kept, 0, 0), np.float32)
        if self.design.groupings:
            kept = jax.tree.map(lambda each: each[:: self.stride], drawn)
            effects = draw_effects(self.surface, normal, normals[:: self.stride], kept, self.random)
        stage = self._record(drawn, gradients, effects)
        return replace(stage, approximation=normal.checks, node_scores=self._scores_at_mode(normal))

    def _standard_normals(self) -> np.ndarray:
        """One row for each draw. Every `stride`-th has effects, and those rows are a paired set of their own."""
        chart = self.surface.chart
        climbed = chart.climbed_places.stop - chart.climbed_places.start
        sets = [paired_normals(self.random, self.kept, chart.size, shared=climbed) for _ in range(self.stride)]
        return np.stack(sets, axis=1).reshape(-1, chart.size)

    def _scores_at_mode(self, normal: Normal) -> RowScores:
        packing = self.surface.table.packing
        slopes = normal.mode.slopes
        packed = RowScores(slopes.location, slopes.shape, slopes.typical)
        return jax.tree.map(lambda each: packing.in_design_order(each).astype(np.float32), packed)

    def _record(self, drawn: JointParameters, gradients: np.ndarray, subject_effects: np.ndarray) -> FirstStage:
        """The draws as one replicate. `subject_effects` is (kept, effects + 1, subjects), and ends with the spread."""
        chart = self.surface.chart
        drawn = jax.tree.map(lambda each: np.array(each[None]), drawn)
        by_entry = {at: drawn.effects[at][:, :: self.stride].astype(np.float32) for at in chart.climbed}
        if self.design.groupings:
            of_subjects, of_spreads = chart.integrated
            by_entry[of_subjects] = subject_effects[None, :, :-1]
            by_entry[of_spreads] = subject_effects[None, :, -1:]
        effect_draws = tuple(by_entry[at] for at in sorted(by_entry))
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
    """How many draws have their effects. The number is even, since the draws come in pairs."""
    is_large = _count_effects(design) * USUAL_EFFECT_DRAWS > MOST_EFFECT_VALUES
    usual = FEWEST_EFFECT_DRAWS if is_large else USUAL_EFFECT_DRAWS
    wanted = max(asked or usual, FEWEST_EFFECT_DRAWS)
    return wanted + wanted % 2


def record_bytes(design: Design, settings: Settings) -> int:
    """Roughly, the size of a fit: its draws of the parameters, curves and effects, and what it keeps of each row."""
    terms = len(design.terms)
    quantiles = len(settings.quantiles)
    in_shape = 3 * len(shaping_columns(design)) + SIZE_SDS.size + len(KNOTS)
    in_a_draw = 2 * terms + in_shape + quantiles * (terms + 1)
    in_a_row = terms + 10 + 3 * quantiles
    effects = count_effect_draws(design, settings.effect_draws) * _count_effects(design)
    return 8 * (DRAWS * in_a_draw + len(design.y) * in_a_row) + 4 * effects


def _count_effects(design: Design) -> int:
    """Roughly, how many effects one draw has, with the spread effects."""
    return sum(len(each.levels) * (len(each.terms) + 1) for each in design.groupings)
