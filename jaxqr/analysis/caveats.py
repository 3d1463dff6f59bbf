"""The one route by which a fit's numbers reach a user, with the warnings that must go with them."""

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import isfunction
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.wording import listed
from jaxqr.analysis.view import FitView
from jaxqr.errors import NotFiniteWarning, has_warned, warn, without_repeats

Answer = TypeVar("Answer")
Class = TypeVar("Class", bound=type)


def with_caveats(view: FitView, ask: Callable[[], Answer]) -> Answer:
    """Return what `ask` does. Warn if the fit has not converged, and of numbers in the answer that are not finite."""
    with without_repeats():
        answer = ask()
        warn(*view.sampling_notes)
        warn_of_not_finite(answer)
    return answer


def methods_with_caveats(view_of: Callable[[Any], FitView], *, exempt: set[str]) -> Callable[[Class], Class]:
    """Send every public method of a class through `with_caveats`, but for the `exempt`, which return no number."""

    def routed(method: Callable[..., Answer]) -> Callable[..., Answer]:
        @wraps(method)
        def answer(self: Any, *args: Any, **kwargs: Any) -> Answer:
            return with_caveats(view_of(self), lambda: method(self, *args, **kwargs))

        return answer

    def decorate(owner: Class) -> Class:
        for name, member in list(vars(owner).items()):
            if isfunction(member) and not name.startswith("_") and name not in exempt:
                setattr(owner, name, routed(member))
        return owner

    return decorate


def warn_of_unconverged(notes_by_fit: Mapping[str, list[str]]) -> None:
    """Give one warning for several fits, from the `sampling_notes` of each under the name that the user knows it by."""
    doubtful = [name for name, notes in notes_by_fit.items() if notes]
    if doubtful:
        first, *others = doubtful
        message = f"In {first}: {' '.join(notes_by_fit[first])}"
        if others:
            message += f" Also in doubt: {listed(others)} ({len(doubtful)} of {len(notes_by_fit)} in all)."
        warn(message)


def warn_of_not_finite(answer: Any) -> None:
    """Say where a table holds NaN or infinity, unless the code that made it has said so."""
    if not isinstance(answer, pd.DataFrame | pd.Series) or has_warned(NotFiniteWarning):
        return
    # A fit that ran no chain has no R-hat, and a chain that overflowed has its own note.
    numbers = pd.DataFrame(answer).select_dtypes("floating").drop(columns="rhat", errors="ignore")
    if "se" in numbers:  # An arm alone has no p-value. Any other is finite if its estimate and its error are.
        numbers = numbers.drop(columns="p_value", errors="ignore")
    is_lost = ~np.isfinite(numbers.to_numpy(float, na_value=np.nan))
    if is_lost.any():
        columns = listed([str(name) for name in numbers.columns[is_lost.any(axis=0)]])
        warn(
            f"{is_lost.any(axis=1).sum():,} of these {len(numbers):,} rows have NaN or infinity, under {columns}. "
            "Their arithmetic overflowed or was undefined, as when a row lies far beyond the others.",
            category=NotFiniteWarning,
        )
