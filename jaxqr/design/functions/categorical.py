"""The functions that make a category or choose its contrasts: `factor`, `relevel`, `C`, `interaction` and `dummy`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.design.columns import label
from jaxqr.design.columns.categories import Category, categorize
from jaxqr.design.columns.levels import r_label
from jaxqr.design.recipe import Learned
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.names import listing
from jaxqr.formula.vocabulary import CONTRASTS, Word


class Source(NamedTuple):
    """The first argument of a function of categories."""

    column: pd.Series
    call: str
    """The text of the whole call, under which its levels are learned."""
    learned: Learned
    doubts: list[str]

    def categorize(self, levels: Any) -> Category:
        return categorize(self.column, self.learned.argument_levels, self.call, levels)


class Contrasts(NamedTuple):
    """A call such as `contr.treatment(4, base = 2)`."""

    kind: str
    argument: Any = None
    """The call's first argument, which to R is the number of levels, and to formulaic the reference level."""
    base: Any = None


def factor(x: Source, levels: Any = None, labels: Any = None, ordered: Any = None, ref: Any = None) -> Category:
    category = x.categorize(levels)
    if levels is None:
        category = category._replace(declared=category.levels)
    is_one_value = labels is not None and not isinstance(labels, list)
    if is_one_value and ref is None and category.find(labels) >= 0:  # One level in the third place is the reference.
        ref = labels
        labels = None
    if labels is not None:
        texts = read_labels(labels, len(category.declared))
        column = labelled(category.places(), texts, category.ordered)
        category = categorize(pd.Series(column, x.column.index, name=x.column.name), x.learned.levels, x.call)
    if ordered is not None:
        category = category._replace(ordered=bool(ordered), contrasts="poly" if ordered else "treatment")
    return _choose(x, category, ref)


def ordered_category(x: Source, levels: Any = None, labels: Any = None) -> Category:
    return factor(x, levels, labels, ordered=True)


def relevel(x: Source, ref: Any = None, levels: Any = None) -> Category:
    category = x.categorize(levels)
    if not _is_position(ref, category):
        return _choose(x, category, ref)
    return _settle(x, category, ref, category.declared[int(ref) - 1], f"ref = {label(ref)}")


def with_contrasts(x: Source, ref: Any = None, levels: Any = None, contr: Any = None, base: Any = None) -> Category:
    """R's `C`, which gives a category a reference level or a kind of contrasts."""
    if ref is not None and contr is not None:
        raise ValueError("give ref or contr, not both")
    category = _choose(x, x.categorize(levels), ref if contr is None else contr)
    return category if base is None else _based(category, base)


def read_contrasts(kind: str, /, n: Any = None, base: Any = None, reference: Any = None) -> Any:
    """The `Contrasts` that a call such as `contr.sum(4)` asks for, or just its reference level.

    Without the number of levels, which R insists on, the call is formulaic's, whose `base` is a level.
    """
    names_one_level = (base is None) != (reference is None)
    if n is None and kind == "treatment" and names_one_level:
        return reference if base is None else base
    if reference is not None:
        raise ValueError("reference must be its only argument")
    return Contrasts(kind, n, base)


def _choose(x: Source, category: Category, choice: Any) -> Category:
    """Apply a reference level, or a choice of contrasts."""
    spells_contrasts = isinstance(choice, str) and choice in CONTRASTS
    if isinstance(choice, Word) or (spells_contrasts and category.find(choice) < 0):
        choice = Contrasts(CONTRASTS[choice])
    if not isinstance(choice, Contrasts):
        return category if choice is None else _referred(category, choice)
    kind, argument, base = choice
    counts_levels = argument == len(category.declared)
    if kind == "treatment" and argument is not None and base is None:
        if counts_levels:
            return _settle(x, category, argument, category.levels[0], f"contr.treatment({label(argument)})")
        return _referred(category, argument)
    if argument is not None and not counts_levels:
        raise ValueError(f"the contrasts are for {argument} levels, but there are {len(category.declared)}")
    if kind == "SAS":
        return _referred(category, category.levels[-1])
    category = category._replace(contrasts=kind)
    return category if base is None else _based(category, base)


def _settle(x: Source, category: Category, number: Any, meant_by_r: Any, written: str) -> Category:
    """Set the reference by a number. One that names a level is that level, and any other means what it does in R."""
    position = category.find(number)
    if position < 0:
        return _referred(category, meant_by_r)
    level = category.levels[position]
    if level != meant_by_r:
        x.doubts.append(
            f"{written} makes the level {label(level)} the reference of {category.name!r}, but in R it would be "
            f'{label(meant_by_r)}. Put the level that you mean in quotes, as in ref = "{label(level)}".'
        )
    return _referred(category, level)


def _based(category: Category, base: Any) -> Category:
    """The category with its level at position `base`, counted from 1, as the reference."""
    if category.contrasts != "treatment" or not _is_position(base, category):
        raise ValueError(f"base is for treatment contrasts, and is a position from 1 to {len(category.declared)}")
    return _referred(category, category.declared[int(base) - 1])


def _referred(category: Category, level: Any) -> Category:
    """The category with this level as its reference."""
    position = category.find(level)
    if position < 0:
        raise InputError(
            f"The reference {level!r} is not a level of {category.name!r}, which has {listing(category.levels)}."
        )
    return category._replace(reference=position, contrasts="treatment")


def _is_position(value: Any, category: Category) -> bool:
    return type(value) in (int, float) and value in range(1, len(category.declared) + 1)


def interaction(parts: Sequence[Category], /, sep: str = ".", drop: bool = False, lex_order: bool = False) -> Any:
    """A level for each combination, in which the first part varies fastest. Unused ones never get a column."""
    codes = np.zeros(len(parts[0].codes), int)
    names: list[tuple[str, ...]] = [()]
    for part in parts if lex_order else parts[::-1]:
        if len(names) * len(part.declared) > limits.PRODUCTS:
            raise ValueError(f"its combinations pass the limit of {limits.PRODUCTS:,}")
        codes = codes * len(part.declared) + part.places()
        names = [(*name, r_label(level)) for name in names for level in part.declared]
    texts = [str(sep).join(name if lex_order else name[::-1]) for name in names]
    if len(set(texts)) < len(texts):
        raise ValueError('two combinations would have the same label. Give another separator, as in sep = "_"')
    codes[np.any([part.codes < 0 for part in parts], axis=0)] = -1
    values = labelled(codes, texts, ordered=False)
    return values.remove_unused_categories() if drop else values


def dummy(category: Category, /, levelsToKeep: Any = None) -> np.ndarray:
    """lme4's `dummy`: indicators of some levels, which enter a term as numbers."""
    wanted = category.levels[1:] if levelsToKeep is None else np.ravel(levelsToKeep).tolist()
    positions = [category.find(level) for level in wanted]
    if min(positions) < 0:
        raise ValueError(f"the levels of {category.name!r} are {listing(category.levels)}")
    limits.check_size("The formula", len(positions), len(category.codes))
    codes = category.codes[:, None]
    columns = np.where(codes < 0, np.nan, codes == positions)
    return columns[:, 0] if len(positions) == 1 else columns


def read_labels(labels: Any, count: int) -> list[str]:
    if not isinstance(labels, list) or len(labels) != count:
        raise ValueError(f"it needs {count} labels, one for each level")
    return [r_label(each) for each in labels]


def labelled(codes: np.ndarray, texts: list[str], ordered: bool) -> pd.Categorical:
    """A categorical column whose levels have these labels. Levels with the same label become one."""
    merged, distinct = pd.factorize(pd.Index(texts))
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], distinct, ordered=ordered)
