"""The library's messages name Python arguments. Reword them to name flags."""

import re
from dataclasses import fields

from jaxqr.api.options import DECLARED
from jaxqr.mcmc.priors import PRIORS

_READER = ("delimiter", "decimal", "thousands", "header_line", "date_order", "encoding", "stack_as", "stack")
_NAMES = (
    *DECLARED,
    *_READER,
    "level",
    "interval",
    "scale",
    "unseen",
    "given",
    "holdout",
    "periods",
    "family",
    "compare",
    "above",
)
_ANY = "|".join(_NAMES)
_COMPOUND = "|".join(name for name in _NAMES if "_" in name)
_HYPERPARAMETER = "|".join(sorted({field.name for prior in PRIORS.values() for field in fields(prior)}))

_PYTHON_ASIDE = re.compile(rf" \((?:{_ANY}|sheet|missing|text)=.*? in Python\)")
_OWN_COLUMN = re.compile(r"Pass the column itself, as in time=.*")
_BOUNDS = re.compile(r"\bbounds=\(([^,]+), ([^)]+)\)")
# Quotations of the user's own columns, values and files are matched first, so that they stay as they are.
_MENTION = re.compile(
    rf"""(?<!\w)'[^']*'(?!\w) | `[^`]*`
    | (?<![\w./\\-])(?:
        (?P<set>{_ANY})=(?:"(?P<word>[\w-]+)"|(?P<number>\d[\d.e+]*\b)|True\b)
        | (?P<compound>{_COMPOUND})(?=[ ,:]|\.?$|\.\ )
        | (?:^|(?<=^For\ )|(?<=^decimal\ and\ ))(?P<subject>{_ANY})
          (?=\ (?:must|is|belongs|and|cannot|needs)\ |:\ the\ table)
        | (?:(?<=aise\ )|(?<=set\ )|(?<=use\ )|(?<=lower\ )|(?<=Raise\ draws\ and\ ))(?P<object>draws|warmup|exposure)\b
        | (?<=aise\ )(?P<hyperparameter>{_HYPERPARAMETER})\b
    )""",
    re.VERBOSE,
)


def flag(name: str) -> str:
    """The flag for a Python argument."""
    return "--" + name.replace("_", "-")


def with_flags(message: str) -> str:
    """`Set target_ess, or smoothing="interval"` becomes `Set --target-ess, or --smoothing interval`."""
    message = _OWN_COLUMN.sub("Give the fitted file with --data.", message)
    message = _BOUNDS.sub(lambda pair: f"--bounds {pair[1]},{pair[2]}".replace("None", "none"), message)
    return _MENTION.sub(_reworded, _PYTHON_ASIDE.sub("", message))


def _reworded(mention: re.Match[str]) -> str:
    if mention["set"]:
        return " ".join(filter(None, [flag(mention["set"]), mention["word"], mention["number"]]))
    if mention["hyperparameter"]:
        return f"{mention[0]} with --hyperparameter"
    return flag(mention[0]) if mention.lastgroup else mention[0]
