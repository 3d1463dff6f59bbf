"""J and the sandwich, against finite differences of equations whose effects are integrated out by quadrature.

No chain runs: the fit's draws of the effects are exact draws from the quadrature's own weights.
"""

from copy import copy
from dataclasses import replace

import jax
import joint_reference as reference
import numpy as np
import pandas as pd
import pytest
import wrong_joint_steps
from scipy import special, stats

from jaxqr import core
from jaxqr.analysis.joint.equations import JointEquations, inflation
from jaxqr.analysis.joint.moments import partitions_of
from jaxqr.analysis.joint.sandwich import Influence
from jaxqr.design import build_design
from jaxqr.joint import scores
from jaxqr.joint.grid import GRID, SIZE
from jaxqr.posterior.joint_record import JointPosterior
from jaxqr.preparation.panel import prepare_joint

SUBJECTS, VISITS, WIDTH = 80, 6, 4
LEVELS = np.append(GRID, 0.6)
SPREAD, SDS = 0.35, np.array([0.6, 0.3])
CURVES = reference.fanned_curves([1.2, 0.3, -0.2], SPREAD, LEVELS)
BATCHES, DRAWS = 10, 500
CORE = SIZE * WIDTH + len(SDS)
ORDER = np.r_[: CORE - 2, CORE : CORE + WIDTH, CORE - 2, CORE - 1]


class Quadrature:
    """A weighted panel with offsets, one column that varies within subjects and one that does not."""

    def __init__(self):
        random, self.codes = np.random.default_rng(0), np.repeat(np.arange(SUBJECTS), VISITS)
        rows = len(self.codes)
        table = pd.DataFrame({"id": self.codes, "y": np.arange(rows), "o": random.normal(0, 0.2, rows)})
        table = table.assign(x=random.normal(size=rows), z=random.normal(size=SUBJECTS)[self.codes])
        table["w"] = random.choice([1, 2], rows, p=[0.8, 0.2])
        design = build_design("y ~ x + z + offset(o) + (1 | id)", table, weights="w")
        self.basis, self.weights = prepare_joint(design).basis, design.weights
        self.fixed, self.offset = design.fixed @ self.basis.fixed, design.offset

        # The effects do not average zero, so that the terms of J which vanish with their mean show too.
        a, b = random.normal([[0.3], [0]], SDS[:, None], (2, SUBJECTS))[:, self.codes]
        self.counts = reference.draw_counts(random, reference.knots(self.linear(CURVES[:SIZE], a), 0.05, b))
        self.design = replace(design, counts=self.counts)
        self.centre = np.append(np.average(self.fixed, axis=0, weights=self.weights * (self.counts > 0)), 0)
        information = self.weights / (3 * SPREAD**2)
        precision = self.by_subject(information) + SDS[0] ** -2
        self.absorbed = (self.by_subject(information * self.fixed.T) / precision).T
        nodes = np.meshgrid(np.linspace(-4, 4, 41) * SDS[0], np.linspace(-3, 3, 7) * SDS[1])
        self.a, self.b = (each.reshape(-1, 1) for each in nodes)

    def by_subject(self, values):
        return values.reshape(*values.shape[:-1], SUBJECTS, VISITS).sum(axis=-1)

    def linear(self, curves, a):
        return self.offset[:, None] + self.fixed @ curves[:, :-1].T + a[..., None] * curves[:, -1]

    def conditional(self, curves, sds, a):
        """Each node's probability given the counts, (nodes, subjects)."""
        smoothed, least_gaps = reference.smoothed(curves[:SIZE], self.centre, self.weights.sum())
        knots = reference.knots(self.linear(smoothed, a[:, self.codes]), least_gaps, self.b)
        logs = self.by_subject(self.weights * reference.log_mass(knots, self.counts))
        return special.softmax(logs + stats.norm.logpdf(a, 0, sds[0]) + stats.norm.logpdf(self.b, 0, sds[1]), axis=0)

    def equations(self, parameters, fitted):
        """Each subject's part of them. The priors' precisions and the widening are taken from `fitted`."""
        curves, sds = parameters[:-2].reshape(-1, WIDTH), parameters[-2:]
        mean = reference.SHARES @ curves[:SIZE]
        # The nodes move with the location. That changes no integral, and keeps the quadrature's error from moving.
        a = self.a - self.absorbed @ (mean - reference.SHARES @ CURVES[:SIZE])[:-1]
        chances, linear = self.conditional(curves, sds, a), self.linear(curves, a[:, self.codes])
        median = linear[..., [reference.MEDIAN]]
        linear = median + np.exp(self.b)[..., None] * (linear - median)
        weights = self.weights * chances[:, self.codes]
        by_node = reference.check_scores(LEVELS, linear, self.counts) * weights[..., None]
        score, with_a = by_node.sum(axis=0).T, np.einsum("nrl,nr->lr", by_node, a[:, self.codes])
        mean_a, mean_b, square_a, square_b = (np.sum(chances * each, axis=0) for each in (a, self.b, a**2, self.b**2))

        own = self.by_subject(np.concatenate([score[:, None] * self.fixed.T, with_a[:, None]], axis=1)) / SPREAD
        own -= (fitted.moments.shape_prior * (curves - mean) / SUBJECTS)[..., None]
        shares = LEVELS * (1 - LEVELS) / (GRID @ (1 - GRID))
        shape = own - shares[:, None, None] * own[:SIZE].sum(axis=0) + fitted.widening[..., None] * mean_b
        composite = score[:SIZE].sum(axis=0) / (3 * SPREAD * GRID @ (1 - GRID))
        location = self.by_subject((self.fixed - self.absorbed[self.codes]).T * composite)
        location += self.absorbed.T * mean_a / SDS[0] ** 2
        location -= (fitted.moments.location_prior * mean[:-1] / SUBJECTS)[:, None]
        loading = np.full(SUBJECTS, (1 - mean[-1]) * fitted.curvature[reference.MEDIAN, 0, 0] / SUBJECTS)
        shape[:SIZE] += reference.SHARES[:, None, None] * np.vstack([location, loading])
        variances = [(square / sd**2 - 1) / sd for square, sd in zip((square_a, square_b), sds, strict=True)]
        return np.vstack([shape.reshape(-1, SUBJECTS), *variances])

    def posterior(self, seed):
        """A fit that stands still at `CURVES` and `SDS`."""
        chances = self.conditional(CURVES, SDS, self.a + np.zeros(SUBJECTS))
        random = np.random.default_rng(seed)
        chosen = np.column_stack([random.choice(len(each), DRAWS, p=each) for each in chances.T])
        effects = tuple(each[chosen, 0].reshape(1, DRAWS, 1, SUBJECTS) for each in (self.a, self.b))
        return JointPosterior(
            design=self.design,
            model=core.JointModel((0.6,)),
            settings=None,
            basis=self.basis,
            curves=np.tile(CURVES, (1, DRAWS, 1, 1)),
            roots=tuple(np.full((1, DRAWS, 1, 1), each) for each in SDS),
            spread=SPREAD,
            stride=1,
            effect_draws=effects,
            effect_means=tuple(each.mean(axis=(0, 1)) for each in effects),
        )


@pytest.fixture(scope="module")
def problem():
    """The fits, and the reference's psi and J over all curves and SDs. The window is shut, so as to smooth nothing."""
    quadrature = Quadrature()
    posteriors = [quadrature.posterior(seed) for seed in range(BATCHES)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scores, "BANDWIDTH", 0.002)
        jax.clear_caches()
        fitted, parameters = JointEquations(posteriors[0], DRAWS), np.append(CURVES, SDS)
        psi, steps = quadrature.equations(parameters, fitted), 1e-6 * np.eye(len(parameters))
        moved = [quadrature.equations(parameters + step, fitted) for step in steps]
        yield posteriors, fitted, psi, np.column_stack([(each - psi).sum(axis=1) / 1e-6 for each in moved])
    jax.clear_caches()


def whole_system(equations):
    """psi by subject and J, with the level off the grid placed before the SDs, as the reference has it."""
    units, slopes = equations.posterior.design.groupings[0], equations.slopes
    sums = equations.sums(units)
    own = equations.shape_equations(sums, equations.level_sums(units, SIZE), SIZE)
    through_core = equations.shape_equations(slopes, slopes.levels[:, SIZE], SIZE)
    jacobian = np.block([[equations.jacobian, np.zeros((CORE, WIDTH))], [through_core.T, -equations.curvature[SIZE]]])
    return np.hstack([equations.core_equations(sums), own]).T[ORDER], jacobian[np.ix_(ORDER, ORDER)]


def by_batch(posteriors, constants):
    """Each batch's psi and J, all with the one widening, and without the small-sample inflation."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(JointEquations, "_widening", lambda self: constants.widening)
        fits = [JointEquations(each, DRAWS) for each in posteriors]
    for each in fits:
        each.scores /= inflation(each.posterior)[:, None]
    return map(np.stack, zip(*map(whole_system, fits), strict=True))


def agree(batches, expected, sizes):
    """Student's t on 9 degrees passes 8 once in 45,000. Single precision and the window's width need a little more."""
    errors = np.abs(batches.mean(axis=0) - expected)
    return (errors < 8 * stats.sem(batches, axis=0) + 0.002 * sizes).all()


@pytest.mark.slow
@pytest.mark.parametrize("mistake", [None, wrong_joint_steps.effects_held_still, wrong_joint_steps.roots_see_no_move])
def test_j_matches_finite_differences(problem, mistake, monkeypatch):
    posteriors, constants, _, expected = problem
    if mistake:
        mistake(monkeypatch)
    _, found = by_batch(posteriors, constants)
    assert agree(found, expected, np.sqrt(np.outer(np.diag(expected), np.diag(expected)))) != bool(mistake)


@pytest.mark.slow
@pytest.mark.parametrize("mistake", [None, wrong_joint_steps.no_regression])
def test_each_subjects_psi_matches_quadrature(problem, mistake, monkeypatch):
    posteriors, constants, expected, _ = problem
    if mistake:
        mistake(monkeypatch)
    found, _ = by_batch(posteriors, constants)
    # The priors add the same to every subject, and the sandwich centres them away.
    found, expected = (each - each.mean(axis=-1, keepdims=True) for each in (found, expected))
    assert agree(found, expected, expected.std(axis=1, keepdims=True)) != bool(mistake)


@pytest.mark.slow
def test_a_subjects_influence_solves_the_whole_system(problem):
    influence, equations = Influence(problem[1], problem[1].posterior.design.groupings[0]), copy(problem[1])
    equations.jacobian = influence.jacobian  # As kept away from singular.
    psi, jacobian = whole_system(equations)
    moves = np.hstack([*map(influence.curve, range(len(LEVELS))), influence.core[:, -2:]])
    np.testing.assert_allclose(moves.T, -np.linalg.solve(jacobian, psi), atol=1e-9)


@pytest.mark.parametrize("factors", [1, 2, 3])
def test_rows_that_share_any_crossed_cluster_count_once(factors):
    random, names = np.random.default_rng(0), "abc"[:factors]
    table = pd.DataFrame({name: random.permutation(np.arange(150) % 15) for name in names})
    table["y"] = random.poisson(3, len(table))
    design = build_design("y ~ " + " + ".join(f"(1 | {name})" for name in names), table)
    panel = prepare_joint(design).panel
    filled = panel.weights > 0

    def together(codes):
        return np.equal.outer(codes[filled], codes[filled])

    def row_codes(partition):
        return np.broadcast_to(partition.by_row(np.arange(partition.levels)[None])[0], filled.shape)

    partitions, signs = partitions_of(panel, design.groupings)
    counted = sum(sign * together(row_codes(each)) for each, sign in zip(partitions, signs, strict=True))
    assert (counted == np.any([together(each.codes[panel.rows]) for each in design.groupings], axis=0)).all()
