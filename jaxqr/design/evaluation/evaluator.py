"""Evaluating a formula's variables on a table, by walking their trees.

A number or a logical is an array of floats, in which NaN is a missing value. Text is a Series until it becomes a
`Category`.
"""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.design.columns import as_numbers, factorize, row_name
from jaxqr.design.columns.categories import Category, categorize
from jaxqr.design.columns.levels import match, r_label
from jaxqr.design.evaluation.arguments import apply, constant, python_name, read_options
from jaxqr.design.evaluation.doubts import doubt_order, doubt_values
from jaxqr.design.evaluation.kinds import branches, is_category, is_logical, is_words
from jaxqr.design.evaluation.smooths import Evaluating, straight_columns
from jaxqr.design.functions import CATEGORICAL, LEARNED, ROW_BY_ROW
from jaxqr.design.functions.bins import cut
from jaxqr.design.functions.categorical import Source, dummy, interaction
from jaxqr.design.functions.inputs import Input, OutsideRange
from jaxqr.design.functions.operators import ARITHMETIC, COMPARISONS, LOGIC, equal, negate, rank_in, truth
from jaxqr.design.functions.row_by_row import round_the_product
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.derived import mean_name
from jaxqr.formula.expressions import Variable
from jaxqr.formula.names import quoted
from jaxqr.formula.trees import columns_in, header_of, is_call_to
from jaxqr.formula.vocabulary import STATISTICS


class Evaluator(Evaluating):
    """Computes expressions in the columns of a table."""

    def covariate(self, variable: Variable) -> np.ndarray | Category:
        """The variable's value: a vector, a matrix with a column for each basis function, or a category."""
        if not is_category(self, variable.tree):
            return self.finite(variable.tree, matrix=True)
        category = self.category(variable.tree)
        missing = category.codes < 0
        if missing.any():
            raise InputError(f"{self._place(variable.tree, int(missing.argmax()))} is missing. Fill it in.")
        return category

    def vector(self, variable: Variable, gaps: bool = False) -> np.ndarray:
        return self.finite(variable.tree, gaps=gaps)

    def missing(self, variable: Variable) -> np.ndarray:
        """The rows in which a missing cell leaves the variable without a value."""
        gaps = self.gaps(variable.columns)
        if not gaps.any() or isinstance(variable.tree, ast.Name):
            return gaps
        if is_category(self, variable.tree):
            return self.category(variable.tree).codes < 0
        values = self.finite(variable.tree, matrix=True, gaps=True)
        return np.isnan(values).reshape(len(gaps), -1).any(axis=1)

    def number(self, node: ast.expr) -> np.ndarray:
        """An expression as one number, or as one for each row. It need not be finite."""
        values = self.value(node)
        if isinstance(values, list):
            raise _several_values(node)
        if np.ndim(values) > 1:
            raise InputError(f"{ast.unparse(node)} makes several columns, so it can only be a term of the formula.")
        return np.asarray(values, dtype=float)

    def category(self, node: ast.expr) -> Category:
        """An expression as a category, in the levels that the fit saw."""
        match node:
            case ast.Call(ast.Name("I"), [inner], []) if is_category(self, inner):
                return self.category(inner)
            case ast.Call(ast.Name(function), [first, *_]) if function in CATEGORICAL:
                source = Source(self.text(first), ast.unparse(node), self.learned, self.doubts)
                arguments, options = read_options(node, self.value)
                return apply(node, CATEGORICAL[function], [source, *arguments], options)
        category = categorize(self.text(node), self.learned.levels, ast.unparse(node))
        if is_call_to(node, "cut") and category.ordered:
            return category._replace(contrasts="poly")
        return category

    def text(self, node: ast.expr) -> pd.Series:
        """An expression as a column whose values can be levels."""
        values: Any
        match node:
            case ast.Name():
                return self.frame[header_of(node)]
            case ast.Constant(str(word)):
                values = word
            case _ if not is_category(self, node):
                values = self.finite(node, gaps=True)
                if isinstance(node, ast.Compare) or is_call_to(node, "is.na", "as.logical"):
                    values = pd.array(values, dtype="Float64").astype("boolean")
            case ast.Call(ast.Name("I"), [inner]):
                return self.text(inner)
            case ast.Call(ast.Name("as.character"), [inner]):
                values = self._spelled(inner)
            case ast.Call(ast.Name("ifelse")):
                test, yes, no = branches(node)
                holds = np.broadcast_to(self.number(test), len(self.frame))
                values = np.where(holds != 0, self._spelled(yes), self._spelled(no))
                values[np.isnan(holds)] = None
                self.learned.binned.update(columns_in(test))
            case ast.Call(ast.Name("cut"), [first, *_]):
                values = self._learning_call(node, cut)
                self.learned.binned.update(columns_in(first))
            case ast.Call(ast.Name("interaction"), parts):
                _, options = read_options(node, self.value, skip=len(parts))
                categories = [self.category(part) for part in parts]
                values = apply(node, interaction, [categories], options)
            case _:
                return self.category(node).reference_first().as_column(self.frame.index)
        return pd.Series(values, self.frame.index, name=ast.unparse(node))

    def finite(self, node: ast.expr, matrix: bool = False, gaps: bool = False) -> np.ndarray:
        """A finite value for each row, or with `matrix` perhaps several.

        With `gaps`, the value may be NaN where a cell that the expression reads is missing.
        """
        with np.errstate(all="ignore"):
            values = self.value(node) if matrix else self.number(node)
            if isinstance(values, list):
                raise _several_values(node)
            values = np.asarray(values, dtype=float)
        if values.ndim == 0:
            values = np.full(len(self.frame), values)
        bad = ~(np.abs(values) <= limits.MAGNITUDE)
        if gaps:
            has_gap = self.gaps(columns_in(node))
            bad[has_gap] &= ~np.isnan(values[has_gap])
        if bad.any():
            first = np.argwhere(bad)[0]
            raise InputError(
                f"{self._place(node, int(first[0]))} is {values[tuple(first)]:g}, but it must be finite and under "
                f"{limits.MAGNITUDE:g} in size. Change the term, or leave such rows out.",
                rows=self.frame.index[np.nonzero(bad)[0]],
            )
        return values

    def value(self, node: ast.expr) -> Any:
        """What an expression computes, unchecked: a number, a list of numbers, a vector or a matrix."""
        match node:
            case ast.Constant(value) if not isinstance(value, str):
                return value
            case ast.Name():
                return self.numbers(header_of(node))
            case ast.UnaryOp(ast.Invert(), operand):
                return negate(self.number(operand))
            case ast.UnaryOp(sign, operand):
                return self.number(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operator, right):
                operation = (ARITHMETIC | LOGIC)[type(operator)]
                return operation(self.number(left), self.number(right))
            case ast.Compare(left, [ast.In()], [right]):
                return self._among(left, constant(right, self.value))
            case ast.Compare(left, [operator], [right]):
                return self._compare(left, type(operator), right)
            case ast.Call() if is_category(self, node):
                pass  # A category is no number, and is refused below.
            case ast.Call(ast.Name("I"), [inner], []):
                doubt_values(self, inner, "a category")
                return self.value(inner)
            case ast.Call(ast.Name("within"), [inner, _]):
                return self.number(inner) - self.numbers(mean_name(node))
            case ast.Call(ast.Name("is.na"), [inner], []):
                is_text = isinstance(inner, ast.Name) or is_category(self, inner)
                return self.text(inner).isna().to_numpy(dtype=float) if is_text else np.isnan(self.number(inner))
            case ast.Call(ast.Name("as.numeric" | "as.integer" as function), [inner], []):
                return self._as_number(inner, whole=function == "as.integer")
            case ast.Call(ast.Name("cut"), [_, *_]):
                codes = self._learning_call(node, cut).codes
                return np.where(codes < 0, np.nan, codes + 1.0)
            case ast.Call(ast.Name("dummy"), [inner, *_]):
                arguments, options = read_options(node, self.value)
                return apply(node, dummy, [self.category(inner), *arguments], options)
            case ast.Call(ast.Name("s")):
                return straight_columns(self, node)
            case ast.Call(ast.Name(function)) if function in ROW_BY_ROW:
                return self._row_by_row(node, function)
            case ast.Call(ast.Name(function), [_, *_]) if function in LEARNED:
                return self._learning_call(node, LEARNED[function])
        raise InputError(f"{ast.unparse(node)} cannot be used in the formula where a number is needed.")

    def _row_by_row(self, call: ast.Call, name: str) -> np.ndarray:
        function = ROW_BY_ROW[name]
        if name == "round" and self.language.rounds_the_product:
            function = round_the_product
        if name == "ifelse":
            for outcome in branches(call).outcomes:
                doubt_values(self, outcome, "its codes")
        options = {python_name(keyword): self.number(keyword.value) for keyword in call.keywords}
        return apply(call, function, [self.number(each) for each in call.args], options)

    def _learning_call(self, call: ast.Call, function: Callable[..., Any]) -> Any:
        """Call a function that learns. It sees only the rows that have a value, and is missing in the others."""
        if is_call_to(call, "poly") and any(isinstance(each, ast.Name) for each in call.args[1:]):
            raise InputError("poly() takes one column. Write out the terms, as in poly(x, 2) + poly(z, 2) + x:z.")
        values = self.finite(call.args[0], gaps=True)
        state = self.learned.functions.setdefault(ast.unparse(call), {})
        present = ~np.isnan(values)
        if self.fitting and not present.any():
            raise InputError(f"Cannot evaluate {ast.unparse(call)}: every value is missing.")
        arguments, options = read_options(call, self.value)
        source = Input(values[present], state, self.sample(values))
        try:
            result = apply(call, function, [source, *arguments], options)
        except OutsideRange as error:
            outside = np.flatnonzero(present)[error.is_outside]
            raise InputError(f"{self._place(call, outside[0])} {error}.", rows=self.frame.index[outside]) from None
        if lost := state.get("lost"):
            self.doubts.append(
                f"{ast.unparse(call)} has {result.shape[1]} columns and not {result.shape[1] + lost}, because tied "
                "values put knots on a bound or on each other. To place them yourself, give knots."
            )
        if is_call_to(call, *STATISTICS) or present.all():
            return result
        places = np.where(present, present.cumsum() - 1, -1)
        return pd.api.extensions.take(result, places, allow_fill=True, fill_value=np.nan)

    def _among(self, node: ast.expr, choices: Any) -> np.ndarray:
        """R's `%in%`, which is false for a missing cell."""
        wanted = pd.Series(choices, dtype=object, name=ast.unparse(node))
        if isinstance(node, ast.Name) or is_words(self, node):
            return match(self.text(node), factorize(wanted)[1]) >= 0
        return truth(lambda values: np.isin(values, as_numbers(wanted)), self.number(node))

    def _compare(self, left: ast.expr, operator: type, right: ast.expr) -> np.ndarray:
        """A comparison of numbers, of words, or of places in an ordered category, as 0 or 1."""
        test = COMPARISONS[operator]
        is_equality = operator in (ast.Eq, ast.NotEq)
        if not (is_words(self, left) or is_words(self, right)):
            if not is_equality:
                doubt_order(self, left)
                doubt_order(self, right)
            return truth(test, self.number(left), self.number(right))
        node, other = (right, left) if isinstance(left, ast.Constant) else (left, right)
        if not is_equality:
            rank, other_rank = self._ranks(node, other)
            return truth(test, rank, other_rank) if node is left else truth(test, other_rank, rank)
        if isinstance(node, ast.Name) and isinstance(other, ast.Constant) and not isinstance(other.value, str):
            self.number(node)  # Words never equal a number, so this is a slip, and is refused.
        return truth(test, equal(self.text(node), self.text(other)), 1)

    def _ranks(self, node: ast.expr, other: ast.expr) -> tuple[Any, Any]:
        """Two sides of `<` as numbers: days, or places in the order of a category."""
        if isinstance(node, ast.Name) and isinstance(other, ast.Constant) and self.kind(header_of(node)) == "date":
            return self.number(node), self.days(pd.Series([other.value], name=node.id))
        category = self._ordered(node)
        against = other.value if isinstance(other, ast.Constant) else self._ordered(other)
        return category.ranks(), rank_in(category, against)

    def _ordered(self, node: ast.expr) -> Category:
        if is_category(self, node) and (category := self.category(node)).ordered:
            return category
        raise InputError(
            f"{ast.unparse(node)} is not an ordered category, so it cannot be ranked against text or a category. "
            'Use == or %in%, or give the order, as in ordered(x, levels = c("low", "high")).'
        )

    def _as_number(self, node: ast.expr, whole: bool) -> np.ndarray:
        """R's `as.numeric` and `as.integer`: the codes of a category, and the numbers that text spells."""
        if isinstance(node, ast.Name):
            header = header_of(node)
            has_codes = self.is_categorical(header) and (whole or self.holds_words(header))
        else:
            has_codes = is_category(self, node) and not is_call_to(node, "as.character", "ifelse")
        if has_codes:
            return self.category(node).reference_first().ranks()
        doubt_values(self, node, "its codes")
        if is_category(self, node):
            advice = "For the codes of its levels, write as.numeric(factor(x, levels = c(...)))."
            values = as_numbers(self.text(node), advice, gaps=True)
        else:
            values = self.number(node)
        return np.trunc(values) if whole else values

    def _spelled(self, node: ast.expr) -> np.ndarray:
        """Each row's value as R would spell it, or None where it is missing."""
        codes, distinct = pd.factorize(self.text(node))
        values = distinct.tolist()
        if is_logical(self, node):
            values = [bool(value) for value in values]
        return np.array([*map(r_label, values), None], dtype=object)[codes]

    def _place(self, node: ast.expr, position: int) -> str:
        """An expression at one row, to start a message with, such as "log(x) in row 3, where x is 0,"."""
        cells = [f"{quoted(header)} is {self.frame[header].iloc[position]}" for header in columns_in(node)]
        place = f" in {row_name(self.frame.index, position)}, where {' and '.join(cells)}," if cells else ""
        return ast.unparse(node) + place


def _several_values(node: ast.expr) -> InputError:
    return InputError(f"{ast.unparse(node)} is several values, so it can only be an option or follow %in%.")
