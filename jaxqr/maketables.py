"""Regression tables that are safe in LaTeX. They need maketables, which `pip install maketables` adds."""

import copy
from dataclasses import replace
from typing import Any

import maketables

from jaxqr.api.one_quantile import QuantileFit

__all__ = ["ETable"]

_IN_LATEX = str.maketrans(
    {
        **{each: "\\" + each for each in "#$%&_{}"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "`": r"\textasciigrave{}",
        '"': r"\textquotedbl{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # After a line break, it would open that break's option.
    }
)


class ETable(maketables.ETable):
    """`maketables.ETable`, whose names, labels, caption and notes are plain text in LaTeX, as in Word and HTML.

    maketables itself writes them into LaTeX as they are, where the `%` of `arm=0%` hides the rest of its row.

    Examples:
        >>> from jaxqr.maketables import ETable
        >>> table = ETable([fit.at(0.25), fit.at(0.75)], labels={"treatment": "Progabide"})
        >>> latex = table.make("tex")
    """

    def __init__(self, models: Any, **options: Any) -> None:
        listed = models if isinstance(models, list) else [models]
        marked = [replace(each, _is_escaped=True) if isinstance(each, QuantileFit) else each for each in listed]
        super().__init__(marked, **options)

    def _output_tex(self, *args: Any, **kwargs: Any) -> str:
        escaped = copy.copy(self)
        escaped.df = self.df.rename(index=_escaped, columns=_escaped).map(_escaped)
        escaped.caption = _escaped(self.caption)
        escaped.notes = _escaped(self.notes)
        return maketables.ETable._output_tex(escaped, *args, **kwargs)


def _escaped(text: Any) -> Any:
    return text.translate(_IN_LATEX) if isinstance(text, str) else text
