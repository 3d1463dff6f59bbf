"""Some subjects' effects, drawn afresh in each draw of the first stage given further rows of theirs.

The other parameters stay as they were drawn. Given those, a subject's effects depend on its own rows alone. They start
from a Gaussian stand-in for that posterior, and Metropolis steps under the true likelihood correct them. The draws
are many, so their own mean and scatter make the proposal.
"""

from collections.abc import Callable
from itertools import permutations
from typing import Any

import numpy as np
from scipy import sparse, special

from jaxqr.design import Design, Rows
from jaxqr.design.columns import row_name
from jaxqr.design.observed import Observed, stacked, take
from jaxqr.errors import warn
from jaxqr.models.joint.distribution import LOGISTIC_SD
from jaxqr.models.joint.inference.blocks import padded_blocks
from jaxqr.models.joint.inference.predictive import Predictive, with_responses
from jaxqr.models.joint.mixture import Mixture, log_masses, masses_and_chances
from jaxqr.panel import is_nested_in
from jaxqr.runner.calls import call_fused
from jaxqr.runner.threads import in_threads

SWEEPS = 18
WALK_EVERY = 3
DEGREES = 6
"""Of the t that proposes. Its tails reach a posterior that the stand-in has missed."""
NOTABLE_SHARE = 0.1
FALSE_ALARMS = 0.001
"""Of each of the two tests of the given rows, over all of them."""
SMALLEST_TAIL = 1e-7
"""Single precision shows no smaller chance above a response."""
HUBER = 2.0
HUBER_STEPS = 15
"""A row pulls on the stand-in as if it were at most so many SDs away."""


def conditioned(predictive: Predictive, given: Observed | None) -> Predictive:
    """With the given rows' new levels after the fitted ones."""
    if given is None:
        return predictive
    update = _Update(predictive, given)
    random = np.random.default_rng(predictive.positions[0])
    units = update.start(random)
    logs = update.log_rows(units)
    for sweep in range(SWEEPS):
        for at in units:
            proposal, reversal = _propose(units[at], random, walks=sweep % WALK_EVERY == WALK_EVERY - 1)
            proposed = update.log_rows(units | {at: proposal})
            gain = (
                (proposed - logs) @ update.members[at]
                + update.log_prior(at, proposal)
                - update.log_prior(at, units[at])
            )
            moves = np.log(random.random(gain.shape)) < gain + reversal
            units[at] = np.where(moves[:, None], proposal, units[at])
            logs = np.where(moves[:, update.places[at]] & (update.places[at] >= 0), proposed, logs)
    if (odd := update.surprising(units, len(given.y))).any():
        warn(
            f"Some given rows are unlike any that the model expects of a subject, so what it predicts from them is "
            f"doubtful. Check them, or fit again with them. The first such subject has "
            f"{row_name(given.rows.index, int(odd.argmax()))}."
        )
    return Predictive(predictive.stage, predictive.positions, update.finished(units))


class _Update:
    """A factor's *units*, (draws, effects, levels), are its moving effects less the stand-in's mean in that draw.

    The subjects' end with their spread effect over its SD.
    """

    def __init__(self, predictive: Predictive, given: Observed) -> None:
        stage = predictive.stage
        design = predictive.stage.design
        self.subject = stage.subject_factor
        self.roots = predictive.draws.roots
        self.moving = _moving_levels(design, given.rows, self.subject)
        own = np.any([np.isin(design.groupings[at].codes, levels) for at, levels in self.moving.items()], axis=0)
        rows = stacked(take(design, own), given.rows)
        y = np.append(design.y[own], given.y)
        self.responses = design.responses_of(y, rows)
        self.y = self.responses.y
        self.weights = np.append(stage.weights[own], given.weights)
        self.effects = list(predictive.effects)
        self.places = {}
        self.members = {}
        self.columns = {}
        for at, moving in self.moving.items():
            grouping = rows.groupings[at]
            further = max(moving[-1] + 1 - len(grouping.levels), 0)
            for entry in (at, -1)[: 1 + (at == self.subject)]:
                self.effects[entry] = np.pad(self.effects[entry], ((0, 0), (0, 0), (0, further)))
                self.effects[entry][..., moving] = 0
            inside = np.flatnonzero(np.isin(grouping.codes, moving))
            self.places[at] = np.full(len(y), -1)
            self.places[at][inside] = np.searchsorted(moving, grouping.codes[inside])
            self.members[at] = sparse.csr_array(
                (np.ones(len(inside)), (inside, self.places[at][inside])), (len(y), len(moving))
            )
            self.columns[at] = (grouping.columns @ stage.basis.random[at]).T * (self.places[at] >= 0)
        self.blocks = list(padded_blocks(np.arange(len(y))))
        self.still = [
            predictive.at(rows, block, *predictive.by_row(rows, block, self.effects)) for block in self.blocks
        ]
        """Each block's law with the moving effects at zero."""
        self.inverses = {at: np.linalg.inv(self.roots[at]) for at in self.moving}
        self.means: dict[int, np.ndarray] = {}

    def start(self, random: np.random.Generator) -> dict[int, np.ndarray]:
        """Set the stand-in's means, and draw the units from it."""
        from scipy.sparse.linalg import splu

        location = np.hstack([each.location for each in self.still])[:, : len(self.y)]
        log_scale = np.hstack([each.shape.linear[:, 0].mean(axis=0) for each in self.still])[: len(self.y)]
        variances = (LOGISTIC_SD * np.exp(log_scale.astype(float))) ** 2
        residuals = self.y - location
        if self.still[0].resolution is None:
            variances = variances + 1 / (self.y + 0.5)
            residuals = np.log(self.y + 0.5) - location
        roots = {at: np.linalg.cholesky(np.mean(self.roots[at] @ self.roots[at].mT, axis=0)) for at in self.moving}
        loaded = sparse.hstack(
            [self.members[at] * each[:, None] for at in roots for each in roots[at].T @ self.columns[at]]
        ).tocsc()
        weights = self.weights / variances
        typical = residuals.mean(axis=0)
        for _ in range(HUBER_STEPS):
            system = splu((loaded.T @ (loaded * weights[:, None]) + sparse.eye_array(loaded.shape[1])).tocsc())
            distances = np.abs(typical - loaded @ system.solve(loaded.T @ ((used := weights) * typical))) / np.sqrt(
                variances
            )
            weights = self.weights / variances / np.maximum(distances / HUBER, 1)
        noise = loaded.T @ (np.sqrt(used) * random.standard_normal(residuals.shape)).T
        means, units = (
            system.solve(each).T
            for each in (loaded.T @ (used * residuals).T, noise + random.standard_normal(noise.shape))
        )
        ends = np.cumsum([len(roots[at]) * len(self.moving[at]) for at in roots])[:-1]
        found = {}
        for at, *parts in zip(roots, np.hsplit(means, ends), np.hsplit(units, ends), strict=True):
            self.means[at], found[at] = (roots[at] @ each.reshape(len(each), len(roots[at]), -1) for each in parts)
        spreads = random.standard_normal(found[self.subject][:, :1].shape)
        return found | {self.subject: np.concatenate([found[self.subject], spreads], axis=1)}

    def log_rows(self, units: dict[int, np.ndarray]) -> np.ndarray:
        """(draws, rows), weighted. A proposal so wild that it overflows is refused."""
        return np.fmax(self._evaluate(log_masses, units), -1e30) * self.weights

    def surprising(self, units: dict[int, np.ndarray], given: int) -> np.ndarray:
        """Say whether each of the last `given` rows is out of the model's reach, alone or with its subject's others."""
        logs, at_most = self._evaluate(masses_and_chances, units)
        at_least = 1 - at_most + np.exp(logs)
        # Among many sound rows, one stray hardly moves their sum of squares.
        tails = np.minimum(at_most.mean(axis=0), at_least.mean(axis=0))[-given:]
        is_stray = 2 * tails * given < FALSE_ALARMS
        chances = self._subject_chances(units[self.subject], np.minimum(at_most, at_least))
        is_odd = chances * len(chances) < FALSE_ALARMS
        return is_stray | is_odd[self.places[self.subject][-given:]]

    def _subject_chances(self, units: np.ndarray, tails: np.ndarray) -> np.ndarray:
        """Give each subject's p-value, by a chi-square of its errors, its effects and its spread.

        The draws may differ on which of those explains a far row, so each draw is squared before their mean is taken.
        The posterior's own scatter then adds about one for each effect, which is taken off.
        """
        members = self.members[self.subject]
        errors = special.ndtri(tails.clip(SMALLEST_TAIL, 0.5))
        of_effects = -2 * self.log_prior(self.subject, units)
        squares = np.mean(errors**2 @ members + of_effects, axis=0) - units.shape[1]
        return special.chdtrc(members.sum(axis=0), np.maximum(squares, 0))

    def log_prior(self, at: int, units: np.ndarray) -> np.ndarray:
        squares = np.sum((self.inverses[at] @ self._effects(at, units)) ** 2, axis=1)
        return -(squares + (at == self.subject) * units[:, -1] ** 2) / 2

    def finished(self, units: dict[int, np.ndarray]) -> tuple[np.ndarray, ...]:
        for at, each in units.items():
            self.effects[at][..., self.moving[at]] = self._effects(at, each)
        self.effects[-1][:, 0, self.moving[self.subject]] = self._spreads(units)
        return tuple(self.effects)

    def _evaluate(self, program: Callable[..., Any], units: dict[int, np.ndarray]) -> np.ndarray:
        effects = {at: self._effects(at, each) for at, each in units.items()}
        spreads = self._spreads(units)

        def of_block(pair: tuple[np.ndarray, Mixture]) -> np.ndarray:
            block, still = pair
            location = still.location.copy()
            linear = still.shape.linear.copy()
            for at, own in effects.items():
                for effect, column in enumerate(self.columns[at]):
                    location += own[:, effect].take(self.places[at][block], axis=1) * column[block]
            linear[:, 0] += spreads.take(places := self.places[self.subject][block], axis=1) * (places >= 0)
            moved = still._replace(location=location, shape=still.shape._replace(linear=linear))
            return call_fused(program, *with_responses(moved, self.responses.take(block)))

        return np.concatenate(in_threads(of_block, list(zip(self.blocks, self.still, strict=True))), axis=-1)[
            ..., : len(self.y)
        ]

    def _effects(self, at: int, units: np.ndarray) -> np.ndarray:
        return self.means[at] + units[:, : self.means[at].shape[1]]

    def _spreads(self, units: dict[int, np.ndarray]) -> np.ndarray:
        return self.roots[-1][:, 0] * units[self.subject][:, -1]


def _moving_levels(design: Design, given: Rows, subject: int) -> dict[int, np.ndarray]:
    """By factor: the given subjects, and any other level of whose rows the given ones are a notable share."""
    found = {}
    for at, (fitted, own) in enumerate(zip(design.groupings, given.groupings, strict=True)):
        levels, counts = np.unique(own.codes, return_counts=True)
        sizes = np.bincount(fitted.codes, minlength=levels[-1] + 1)[levels]
        found[at] = levels[(at == subject) | (counts >= NOTABLE_SHARE * (counts + sizes))]
    for (inner, narrow), (outer, wide) in permutations(enumerate(design.groupings), 2):
        if is_nested_in(narrow.codes, wide.codes):  # Held still, the levels inside one would pin it.
            found[inner] = np.union1d(found[inner], narrow.codes[np.isin(wide.codes, found[outer])])
    return {at: levels for at, levels in found.items() if len(levels)}


def _propose(units: np.ndarray, random: np.random.Generator, *, walks: bool) -> tuple[np.ndarray, np.ndarray | float]:
    """A random walk or a fresh t, in the scatter of each level's draws; and its log density back, less that forth."""
    size = units.shape[1]
    mean = units.mean(axis=0)
    centred = (units - mean).T
    root = np.linalg.cholesky(centred @ centred.mT / len(units))
    normals = random.standard_normal(centred.shape, np.float32)
    if walks:
        return units + (root @ normals).T * 2 / size**0.5, 0.0
    normals = normals * np.sqrt(DEGREES / random.chisquare(DEGREES, normals[:, :1].shape))
    there, back = (np.log1p(np.sum(each**2, axis=1) / DEGREES).T for each in (normals, np.linalg.inv(root) @ centred))
    return mean + (root @ normals).T, (DEGREES + size) / 2 * (there - back)
