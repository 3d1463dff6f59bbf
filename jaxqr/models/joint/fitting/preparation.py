"""The joint model's panel, and what else it takes from a design."""

from dataclasses import replace

import numpy as np

from jaxqr.design import Design, Units
from jaxqr.models.joint.fitting.ranges import Ranges, ranges_of
from jaxqr.models.joint.fitting.shaping import shaping_columns
from jaxqr.preparation.basis import Basis, intercept_first, standard_basis
from jaxqr.preparation.panel import PLAIN, Layout, Prepared, canonical_order, tile_design
from jaxqr.preparation.terms import term_widths


def prepare_joint(design: Design, layout: Layout = PLAIN) -> Prepared:
    """Sort, standardise and tile the rows, with the intercept first."""
    sampled = replace(design, weights=first_stage_weights(design))
    order = canonical_order(sampled)
    basis = intercept_first(sampled, standard_basis(sampled, order), order)
    return tile_joint(design, basis, ranges_of(design, basis), layout, order)


def tile_joint(
    design: Design, basis: Basis, ranges: Ranges, layout: Layout = PLAIN, order: np.ndarray | None = None
) -> Prepared:
    """The panel in a basis and with ranges that are already chosen."""
    sampled = replace(design, weights=first_stage_weights(design))
    order = canonical_order(sampled) if order is None else order
    once = np.ones(len(design.y), int)  # There are no latent responses, so a row needs no copies.
    widths = term_widths(design, intercept_first=True)
    prepared = tile_design(sampled, order, basis, once, (0,), widths, layout)
    by_term = np.zeros((2, prepared.panel.terms), layout.dtype)
    by_term[:, prepared.columns[list(shaping_columns(design))]] = ranges.shaping
    panel = replace(prepared.panel, shaping_range=by_term, location_range=ranges.location.astype(layout.dtype))
    return prepared._replace(design=design, panel=panel)


def subject_factor(design: Design) -> int:
    """The factor with most levels, whose levels have the spread effects."""
    return int(np.argmax([len(each.levels) for each in design.groupings]))


def is_weighted_afterwards(design: Design) -> bool:
    """Whether the subjects' weights are applied only once the first stage has been drawn.

    A survey's weight says how many a subject stands for. As a power on the likelihood, it would say how much the
    subject's rows tell of it.
    """
    return bool(design.groupings) and design.options.weight_type == "sampling"


def sampled_units(design: Design) -> Units:
    """The factor whose levels the sampling weights belong to: they vary least within those. Of equals, the finest."""

    def variation_and_coarseness(units: Units) -> tuple[float, int]:
        logs = np.log(_relative_weights(design, units)[design.weights > 0])
        return round(float(np.var(logs)), 9), -len(units.levels)

    return min(design.groupings, key=variation_and_coarseness)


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
    is_seen = np.isfinite(least)
    return np.where(is_seen, least, 0) / least[is_seen].mean()


def _relative_weights(design: Design, units: Units) -> np.ndarray:
    """The weights with a mean of one in each level, so that its rows tell as much as before (Carle 2009, method A).

    A row that is held out has a weight of zero, and keeps it.
    """
    is_seen = design.weights > 0
    least = _least(np.where(is_seen, design.weights, np.inf), units)
    ratios = design.weights / least[units.codes]  # Equal weights become exactly one.
    totals = np.maximum(np.bincount(units.codes, ratios), 1)
    return ratios * np.bincount(units.codes, is_seen)[units.codes] / totals[units.codes]


def _least(values: np.ndarray, units: Units) -> np.ndarray:
    least = np.full(len(units.levels), np.inf)
    np.minimum.at(least, units.codes, values)
    return least
