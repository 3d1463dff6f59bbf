"""The paper's model's panel."""

from jaxqr.design import Design
from jaxqr.mcmc.priors import Prior
from jaxqr.models.separate.fitting.copies import count_copies, strata_of
from jaxqr.preparation.basis import Basis, raw_basis, standard_basis
from jaxqr.preparation.panel import PLAIN, Layout, Prepared, canonical_order, tile_design
from jaxqr.preparation.terms import term_widths


def prepare(design: Design, prior: Prior, layout: Layout = PLAIN, basis: Basis | None = None) -> Prepared:
    """Sort, standardise and tile the rows. A weighted row may enter as several copies, which share its weight."""
    order = canonical_order(design)
    if basis is None:
        basis = standard_basis(design, order) if prior.standardised else raw_basis(design, order)
    unpenalised = design.constant if prior.standardised else ()
    widths = term_widths(design, intercept_first=False)
    copies, stratified = count_copies(design)
    strata = strata_of(copies[order], stratified[order]) if stratified.any() else None
    return tile_design(design, order, basis, copies, unpenalised, widths, layout, strata)
