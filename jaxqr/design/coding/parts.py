"""A column of a term as a product of parts, one from each of its variables."""

from typing import NamedTuple

import numpy as np

from jaxqr.design.coding.contrasts import column_by_level, column_labels
from jaxqr.design.columns.categories import Category
from jaxqr.formula.expressions import Variable

Values = dict[Variable, np.ndarray | Category]


class Part(NamedTuple):
    """One column of one variable."""

    variable: Variable
    position: int
    """Which of the variable's columns this is."""
    name: str
    category: Category | None = None
    """The variable's value, if the term codes it as a category."""
    full: bool = False
    """Whether that category has a column for every level, in place of contrasts."""

    def at(self, codes: np.ndarray) -> np.ndarray:
        """A category's column at some of its levels."""
        assert self.category is not None
        return column_by_level(self.category, self.position, self.full)[codes]

    def of(self, values: Values) -> np.ndarray:
        """The column in each row."""
        if self.category is not None:
            return self.at(self.category.codes)
        value = np.asarray(values[self.variable])
        return value if value.ndim == 1 else value[:, self.position]


Column = tuple[Part, ...]


def column_name(column: Column) -> str:
    return ":".join(part.name for part in column) or "Intercept"


def parts_of(variable: Variable, value: np.ndarray | Category, full: bool) -> list[Part]:
    """The columns of one variable. `full` asks for a column for every level of a category."""
    if isinstance(value, Category):
        if value.contrasts == "logical" and not full:
            return [Part(variable, 1, variable.name, value, full=True)]
        labels = column_labels(value, full)
        return [Part(variable, at, f"{variable.name}[{label}]", value, full) for at, label in labels.items()]
    if value.ndim == 1:
        return [Part(variable, 0, variable.name)]
    return [Part(variable, position, f"{variable.name}[{position + 1}]") for position in range(value.shape[1])]
