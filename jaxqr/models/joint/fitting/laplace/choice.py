"""Which tables the approximation can fit, and which `method="auto"` gives it."""

import numpy as np

from jaxqr.analysis.diagnostics.design_notes import rows_by_level
from jaxqr.design import Design, Grouping
from jaxqr.models.joint.fitting.leaning import unit_terms
from jaxqr.models.joint.fitting.preparation import subject_factor
from jaxqr.models.joint.quadrature.rules import MOST_EFFECTS

FEWEST_ROWS_A_COLUMN = 50
FEWEST_SUBJECTS = 40
"""With fewer of either, its standard errors can be far from a chain's. docs/evidence/laplace.md has the study."""
MANY_ROWS = 1500
MANY_SUBJECTS = 100
"""With fewer of either, a chain is cheap."""
MOST_CLIMBED = 600
"""The most levels of the factors other than the subjects'. Each costs a pass over the table, for the curvature."""


def obstacle(design: Design) -> str | None:
    """What the approximation cannot integrate out of this design, in words."""
    for at, grouping in enumerate(design.groupings):
        most = MOST_EFFECTS if at == subject_factor(design) else 1
        if len(grouping.terms) > most:
            return f"more than {most} of the effects of each {grouping.name} ({', '.join(grouping.terms)})"
    climbed = [each for at, each in enumerate(design.groupings) if at != subject_factor(design)]
    if sum(len(each.levels) for each in climbed) > MOST_CLIMBED:
        return f"more than {MOST_CLIMBED} levels of {' and '.join(each.name for each in climbed)}"
    return None


def doubt(design: Design) -> str | None:
    """Why the posterior may be too far from normal, in words."""
    for grouping in design.groupings:
        levels = _count_levels(design, grouping)
        if levels < FEWEST_SUBJECTS:
            return f"only {levels} levels of {grouping.name}"
    rows = np.count_nonzero(design.weights)
    if rows < FEWEST_ROWS_A_COLUMN * len(design.terms):
        return f"only {rows:,} rows for {len(design.terms):,} coefficients"
    if terms := unit_terms(design):
        return f"a dummy for each level of {terms[0]}"
    return None


def is_worth_approximating(design: Design) -> bool:
    has_many_rows = np.count_nonzero(design.weights) >= MANY_ROWS
    has_many_subjects = all(_count_levels(design, each) >= MANY_SUBJECTS for each in design.groupings)
    is_sound = not (obstacle(design) or doubt(design) or has_two_effects(design))
    return bool(has_many_rows and has_many_subjects) and is_sound


def has_two_effects(design: Design) -> bool:
    """A random slope beside an intercept leaves its covariate too small an error. docs/method/laplace.md says why."""
    return any(len(each.terms) > 1 for each in design.groupings)


def _count_levels(design: Design, grouping: Grouping) -> int:
    """Count the levels, but for those whose rows are all held out."""
    return int(np.count_nonzero(rows_by_level(design, grouping)))
