"""A formula and a table to arrays, their labels, and a `recipe` for coding new rows. Start at `build`.

Each of these imports only from those before it: `columns`, `functions`, `evaluation`, `coding` and `panel_terms`,
`checks`, and `storage`. For new rows, see `new_rows`, `observed` if they have a response, and `ahead` for forecasts.
"""

from jaxqr.design.arrays import Design, Grouping, Rows, Smooth, Units
from jaxqr.design.build import build_design, build_rows
from jaxqr.design.recipe import Recipe
from jaxqr.design.storage.record import design_from_record, design_to_record

__all__ = [
    "Design",
    "Grouping",
    "Recipe",
    "Rows",
    "Smooth",
    "Units",
    "build_design",
    "build_rows",
    "design_from_record",
    "design_to_record",
]
