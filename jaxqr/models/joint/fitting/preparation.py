"""The joint model's panel, and what else it takes from a design."""

from collections import Counter
from dataclasses import replace

import numpy as np

from jaxqr.design import Design, Units
from jaxqr.preparation.basis import Basis, intercept_first, standard_basis
from jaxqr.preparation.panel import PLAIN, Layout, Prepared, canonical_order, tile_design
from jaxqr.preparation.terms import term_widths

WIDEST_SHAPING_TERM = 12
"""In columns. A wider term, such as a large category, only moves the first stage's distribution."""
SHAPING_WIGGLES = 8
"""So many of a smooth's wiggly columns, the smoothest, shape it too."""


def prepare_joint(design: Design, layout: Layout = PLAIN, basis: Basis | None = None) -> Prepared:
    """Sort, standardise and tile the rows, with the intercept first. Having no latent responses, it needs no copies."""
    sampled = replace(design, weights=first_stage_weights(design))
    order, once = canonical_order(sampled), np.ones(len(design.y), int)
    basis = basis or intercept_first(sampled, standard_basis(sampled, order), order)
    widths = term_widths(design, intercept_first=True)
    return tile_design(sampled, order, basis, once, (0,), widths, layout)._replace(design=design)


def shaping_columns(design: Design) -> tuple[int, ...]:
    """See `JointModel.shaping`. They are positions in the basis that has the intercept first."""
    widths = term_widths(design, intercept_first=True)[: design.plain].tolist()
    curves = Counter(each.term for each in design.smooths)
    narrow = (each for each in design.smooths if curves[each.term] <= WIDEST_SHAPING_TERM)
    plain = (at for at, width in enumerate(widths) if at == 0 or width <= WIDEST_SHAPING_TERM)
    return *plain, *(at for each in narrow for at in each.wiggly[:SHAPING_WIGGLES])


def smooth_columns(design: Design) -> np.ndarray:
    """(smooths, terms): each smooth's columns, its line included, in the basis that has the intercept first."""
    positions = np.arange(len(design.terms))
    order = np.argsort(positions != design.constant[0], kind="stable")
    return np.array([np.isin(order, each.columns) for each in design.smooths], bool).reshape(-1, len(order))


def shaping_in_panel(prepared: Prepared) -> tuple[int, ...]:
    """Where those lie among the panel's columns, with its padding."""
    others = np.delete(prepared.columns, shaping_columns(prepared.design))
    return tuple(np.delete(np.arange(prepared.panel.terms), others).tolist())


def is_weighted_afterwards(design: Design) -> bool:
    """A survey's weight says how many a subject stands for. As a power it would say how much its rows tell of it."""
    return bool(design.groupings) and design.recipe["weight_type"] == "sampling"


def sampled_units(design: Design) -> Units:
    """The factor whose levels the sampling weights belong to: they vary least within those. Of equals, the finest."""

    def within(units: Units) -> tuple[float, int]:
        return round(float(np.var(np.log(_relative_weights(design, units)))), 9), -len(units.levels)

    return min(design.groupings, key=within)


def first_stage_weights(design: Design) -> np.ndarray:
    """The powers on the rows' likelihoods."""
    return _relative_weights(design, sampled_units(design)) if is_weighted_afterwards(design) else design.weights


def level_weights(design: Design, units: Units) -> np.ndarray:
    """How many each level stands for, with a mean of one over those that have rows.

    Under sampling weights that is the least of its rows'. A row's weight is its level's, over the row's own chance of
    being seen, which is at most one.
    """
    weights = design.weights if is_weighted_afterwards(design) else np.ones(len(design.weights))
    least = _least(np.where(design.weights > 0, weights, np.inf), units)
    return np.where(is_seen := np.isfinite(least), least, 0) / least[is_seen].mean()


def _relative_weights(design: Design, units: Units) -> np.ndarray:
    """With a mean of one in each level, so that its rows tell as much as before (Carle 2009, method A)."""
    ratios = design.weights / _least(design.weights, units)[units.codes]  # Equal weights become exactly one.
    return ratios * np.bincount(units.codes)[units.codes] / np.bincount(units.codes, ratios)[units.codes]


def _least(values: np.ndarray, units: Units) -> np.ndarray:
    np.minimum.at(least := np.full(len(units.levels), np.inf), units.codes, values)
    return least
