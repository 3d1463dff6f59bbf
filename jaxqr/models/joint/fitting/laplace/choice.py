"""Which tables the approximation can fit, and which `method="auto"` gives it."""

import numpy as np

from jaxqr.analysis.diagnostics.design_notes import rows_by_level
from jaxqr.design import Design, Grouping
from jaxqr.models.joint.fitting.leaning import unit_terms
from jaxqr.models.joint.quadrature.rules import MOST_EFFECTS

FEWEST_ROWS_A_COLUMN, FEWEST_SUBJECTS = 50, 40
"""With fewer, its standard errors can be far from a chain's. docs/evidence/laplace.md has the study."""
MANY_ROWS, MANY_SUBJECTS = 1500, 100
"""With fewer, a chain is cheap."""


def obstacle(design: Design) -> str | None:
    """What it cannot do of this design, in words."""
    if len(design.groupings) > 1:
        names = " and ".join(each.name for each in design.groupings)
        return f"the effects of more than one grouping factor ({names})"
    for grouping in design.groupings:
        if len(grouping.terms) > MOST_EFFECTS:
            return f"more than {MOST_EFFECTS} effects for each {grouping.name} ({', '.join(grouping.terms)})"
    return None


def doubt(design: Design) -> str | None:
    """Why the posterior may be too far from normal, in words."""
    for grouping in design.groupings:
        if (levels := _count_levels(design, grouping)) < FEWEST_SUBJECTS:
            return f"only {levels} levels of {grouping.name}"
    if (rows := np.count_nonzero(design.weights)) < FEWEST_ROWS_A_COLUMN * len(design.terms):
        return f"only {rows:,} rows for {len(design.terms):,} coefficients"
    for term in unit_terms(design):
        return f"a dummy for each level of {term}"
    return None


def is_worth_approximating(design: Design) -> bool:
    has_many_rows = np.count_nonzero(design.weights) >= MANY_ROWS
    has_many_subjects = all(_count_levels(design, each) >= MANY_SUBJECTS for each in design.groupings)
    return bool(has_many_rows and has_many_subjects) and not obstacle(design) and not doubt(design)


def _count_levels(design: Design, grouping: Grouping) -> int:
    """Without those whose rows are all held out."""
    return int(np.count_nonzero(rows_by_level(design, grouping)))
