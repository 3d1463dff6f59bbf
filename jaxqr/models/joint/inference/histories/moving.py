"""Which levels' effects move once further rows are given, and the rows that bear on those levels."""

from collections.abc import Callable
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxqr.design import Design, Rows
from jaxqr.design.observed import Observed, stacked, take
from jaxqr.models.joint.inference.blocks import padded_blocks
from jaxqr.models.joint.inference.predictive import Predictive, with_responses
from jaxqr.panel import is_nested_in
from jaxqr.runner.calls import call_fused
from jaxqr.runner.threads import in_threads

NOTABLE_SHARE = 0.1
"""A level of a factor other than the subjects' moves if the given rows are this share of all its rows."""


class MovingFactor(NamedTuple):
    """The levels of one factor whose effects move, and which rows of a `MovingHistory` are theirs."""

    levels: np.ndarray
    places: np.ndarray
    """The place of each row's level among the `levels`, or -1 if it does not move."""
    members: sparse.csr_array
    """Ones at each level's rows, (rows, levels)."""
    columns: np.ndarray
    """The standardised random columns, (effects, rows). They are zero where the level does not move."""

    @classmethod
    def of(cls, levels: np.ndarray, codes: np.ndarray, columns: np.ndarray) -> "MovingFactor":
        inside = np.flatnonzero(np.isin(codes, levels))
        places = np.full(len(codes), -1)
        places[inside] = np.searchsorted(levels, codes[inside])
        members = sparse.csr_array((np.ones(len(inside)), (inside, places[inside])), (len(codes), len(levels)))
        return cls(levels, places, members, columns.T * (places >= 0))


class MovingHistory:
    """All rows of the moving levels: the fitted ones, and then the given ones. Dicts go by the factor's position."""

    def __init__(self, predictive: Predictive, given: Observed) -> None:
        stage = predictive.stage
        design = stage.design
        self.subject = stage.subject_factor
        self.roots = predictive.draws.roots
        moving = _moving_levels(design, given.rows, self.subject)

        is_theirs = np.any([np.isin(design.groupings[at].codes, levels) for at, levels in moving.items()], axis=0)
        rows = stacked(take(design, is_theirs), given.rows)
        self.responses = design.responses_of(np.append(design.y[is_theirs], given.y), rows)
        self.weights = np.append(stage.weights[is_theirs], given.weights)

        self.factors: dict[int, MovingFactor] = {}
        self.held_effects = list(predictive.effects)
        """The draws of all effects, with room for the new levels, and with the moving ones at zero."""
        for at, levels in moving.items():
            grouping = rows.groupings[at]
            self.factors[at] = MovingFactor.of(levels, grouping.codes, grouping.columns @ stage.basis.random[at])
            new_levels = max(levels[-1] + 1 - len(grouping.levels), 0)
            for entry in stage.entries_of(at):
                self.held_effects[entry] = np.pad(self.held_effects[entry], ((0, 0), (0, 0), (0, new_levels)))
                self.held_effects[entry][..., levels] = 0

        self.blocks = list(padded_blocks(np.arange(len(self.weights))))
        self.held_laws = [
            predictive.at(rows, block, *predictive.by_row(rows, block, self.held_effects)) for block in self.blocks
        ]
        """Each block's law under the `held_effects`."""

    def evaluate(self, program: Callable[..., Any], effects: dict[int, np.ndarray], spreads: np.ndarray) -> np.ndarray:
        """Run a program on the rows' laws and responses, given these values of the moving effects and spreads."""

        def of_block(number: int) -> np.ndarray:
            block = self.blocks[number]
            held = self.held_laws[number]
            location = held.location.copy()
            for at, factor in self.factors.items():
                for effect, column in enumerate(factor.columns):
                    location += effects[at][:, effect].take(factor.places[block], axis=1) * column[block]
            subjects = self.factors[self.subject].places[block]
            linear = held.shape.linear.copy()
            linear[:, 0] += spreads.take(subjects, axis=1) * (subjects >= 0)  # The first predictor is the log scale.
            law = held._replace(location=location, shape=held.shape._replace(linear=linear))
            return call_fused(program, *with_responses(law, self.responses.take(block)))

        by_block = in_threads(of_block, range(len(self.blocks)))
        return np.concatenate(by_block, axis=-1)[..., : len(self.weights)]


def _moving_levels(design: Design, given: Rows, subject: int) -> dict[int, np.ndarray]:
    """The levels that move, by factor: the given subjects, and any level that gains a notable share of its rows."""
    moving = {}
    for at, (fitted, further) in enumerate(zip(design.groupings, given.groupings, strict=True)):
        levels, given_rows = np.unique(further.codes, return_counts=True)
        fitted_rows = np.bincount(fitted.codes, minlength=levels[-1] + 1)[levels]
        is_notable = given_rows >= NOTABLE_SHARE * (given_rows + fitted_rows)
        moving[at] = levels if at == subject else levels[is_notable]
    # The levels inside a moving one move too. Held still, they would pin it.
    for (inner, narrow), (outer, wide) in permutations(enumerate(design.groupings), 2):
        if is_nested_in(narrow.codes, wide.codes):
            inside = narrow.codes[np.isin(wide.codes, moving[outer])]
            moving[inner] = np.union1d(moving[inner], inside)
    return {at: levels for at, levels in moving.items() if len(levels)}
