"""The options of a fit, each declared once. They make `jaxqr.fit`'s signature and help, and the command's flags."""

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import wraps
from typing import Any, Literal, NamedTuple, ParamSpec, Protocol, TypeVar

from jaxqr.design.response.bounds import Bound
from jaxqr.design.response.reading import RESPONSES
from jaxqr.design.weights import WEIGHT_TYPES
from jaxqr.mcmc.priors import PRIORS, Prior
from jaxqr.models.separate.smoothing import SMOOTHINGS, Jitter
from jaxqr.models.separate.sweeps import SWEEPS
from jaxqr.support.checks import choice
from jaxqr.support.files import PathLike
from jaxqr.support.mentions import mention

DTYPES = ("float64", "float32")
SHARDS = ("auto", "lanes", "subjects")
CORRECTIONS = ("jackknife",)
METHODS = ("auto", "mcmc", "laplace")

Kind = (
    Literal["quantiles", "count", "length", "number", "column", "columns", "path", "switch", "bounds"] | tuple[str, ...]
)
"""What an option takes: a kind of value, or one of some words."""


class Declaration(NamedTuple):
    """What the help and the command line need to know of an option."""

    name: str
    default: Any
    kind: Kind
    wording: str | Callable[[], str]
    """The explanation. If it mentions an option, it is a function, so that it is spelled for each reader."""

    @property
    def explanation(self) -> str:
        return self.wording() if callable(self.wording) else self.wording


class Unset:
    """Marks a default whose meaning depends on the model or on another argument, as that argument's help explains.

    Such a default can be told from the same value given. A signature shows it as `<unset>`, since no one value would
    be true of all fits. To any other code it is the value that the paper's model takes for counts.
    """

    def __repr__(self) -> str:
        return "<unset>"


class Default(Unset, int):
    """A number that was left unset."""

    def __str__(self) -> str:
        return str(int(self))


class DefaultWord(Unset, str):
    """A word that was left unset."""


def _option(default: Any, kind: Kind, wording: str | Callable[[], str]) -> Any:
    return field(default=default, metadata={"kind": kind, "wording": wording})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of a fit, as the user gave them. `jaxqr.api.checking` checks them."""

    quantiles: float | Iterable[float] = _option(
        (0.25, 0.5, 0.75), "quantiles", "One quantile level or several, each strictly between 0 and 1."
    )
    replicates: int = _option(
        Default(8),
        "count",
        "The number of independent chains. Unset, it is 4 for a joint fit that chooses its own length, and 8 for any "
        "other fit.",
    )
    draws: int | Literal["auto"] = _option(
        Default(1000),
        "length",
        "The draws that each chain takes after warm-up. With auto, the fit chooses its own length, and runs until "
        "more would hardly matter. Unset, a joint fit chooses its own length, and the paper's model takes 1,000.",
    )
    warmup: int = _option(
        Default(500),
        "count",
        "The draws that each chain discards at its start. Unset, a fit that chooses its own length chooses this too, "
        "and any other fit discards 500.",
    )
    seed: int = _option(0, "count", "The same seed gives the same result.")
    prior: str | Prior = _option(
        "normal",
        tuple(PRIORS),
        "The priors: weak ones, a lasso that shrinks the slopes, or the paper's. A joint fit takes only the weak ones.",
    )
    smoothing: str = _option(
        DefaultWord("jitter"),
        tuple(SMOOTHINGS),
        "How the paper's model smooths counts: by a new jitter in each draw, by one for each chain, or as intervals. "
        "Unset, the paper's model takes jitter. A joint fit needs no smoothing.",
    )
    sampler: str = _option(
        DefaultWord("blocked"),
        tuple(SWEEPS),
        "How the paper's model is sampled: exactly, or by the paper's steps as printed. Unset, the paper's model "
        "takes blocked, the exact one. A joint fit has a sampler of its own.",
    )
    weights: str | None = _option(
        None, "column", lambda: f"A column of weights. Say what they stand for with {mention('weight_type')}."
    )
    exposure: str | None = _option(None, "column", "A column whose logarithm is added to the offset.")
    cluster: str | Sequence[str] | None = _option(
        None,
        "columns",
        "The column that intervals cluster on. Each subject must lie within one of its levels. "
        "Name a second, such as the year beside the firm, for two-way clusters.",
    )
    correction: str | None = _option(
        None, CORRECTIONS, "Correct the slopes of the paper's model for their bias when subjects have few rows."
    )
    zeta: float | None = _option(
        None,
        "number",
        "In the paper's model, the small number that stands in for a zero count's jittered value, "
        f"{Jitter().zeta:g} by default.",
    )
    thin: int = _option(1, "count", "Keep one in so many draws.")
    effect_draws: int | None = _option(
        None,
        "count",
        "Draws of the random effects to keep at each quantile. By default, up to 8,000 of a chain's, or 500 of the "
        "Laplace approximation's.",
    )
    target_ess: float | None = _option(
        None, "count", "Go on until every parameter has this ESS and an R-hat under 1.01."
    )
    max_draws: int | None = _option(
        None,
        "count",
        lambda: (
            "The cap on draws. Unset, a fit that chooses its own length keeps up to 10,000 a chain, or 4,000 if "
            f"neither auto nor {mention('target_ess')} is given. Under {mention('target_ess')}, any other fit "
            "takes up to 50 times its draws."
        ),
    )
    dtype: str = _option("float64", DTYPES, "The precision of the sampler.")
    shard: str = _option("auto", SHARDS, "What several devices split between them; by default, as memory demands.")
    checkpoint: PathLike | None = _option(None, "path", "A file to save progress to. The same call resumes from it.")
    progress: bool | None = _option(None, "switch", "Show a progress bar. By default, on a terminal or in a notebook.")
    weight_type: str | None = _option(
        None,
        WEIGHT_TYPES,
        "Whether a weight counts repeated rows, or is a survey's, whose scale does not matter. "
        "Unset, a weight of 2 equals the row written twice.",
    )
    joint: bool = _option(
        False, "switch", "Fit the quantiles jointly, with one set of random effects. Better for tails and low counts."
    )
    response: str = _option("count", RESPONSES, "Whether the response is a count or a measurement.")
    bounds: Sequence[Bound] | None = _option(
        None,
        "bounds",
        lambda: (
            "The lower and the upper, each a number, a column or None. A response at one is only known to be "
            f"there or beyond. It needs {mention('joint', True)}."
        ),
    )
    method: str = _option(
        "auto",
        METHODS,
        "Whether a joint fit samples, or takes the quicker Laplace approximation. By default it approximates large "
        "tables, unless an option of the sampler is given.",
    )

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """Make the options from keyword arguments, with a hint for a misspelt name."""
        for name in given:
            choice("An option", name, DECLARED)
        return cls(**given)


DECLARED = {each.name: Declaration(each.name, each.default, **each.metadata) for each in fields(Options)}
"""Each option's declaration, by its name."""

Keywords = ParamSpec("Keywords")
Result = TypeVar("Result", covariant=True)


class _TakesKeywords(Protocol[Keywords, Result]):
    def __call__(self, formula: str, data: Any, *args: Keywords.args, **options: Keywords.kwargs) -> Result: ...


def as_keywords(
    record: Callable[Keywords, Options],
) -> Callable[[Callable[[str, Any, Options], Result]], _TakesKeywords[Keywords, Result]]:
    """Let f(formula, data, options) be called as f(formula, data, draws=..., seed=...).

    Type checkers, `help` and `inspect` all see each option as a keyword. The docstring's `{options}` lists them.
    """

    def decorate(function: Callable[[str, Any, Options], Result]) -> _TakesKeywords[Keywords, Result]:
        own = inspect.signature(function)
        positional = [own.parameters["formula"], own.parameters["data"]]
        signature = own.replace(parameters=[*positional, *inspect.signature(record).parameters.values()])

        @wraps(function)
        def with_keywords(*args: Any, **keywords: Any) -> Result:
            given = signature.bind(*args, **keywords)
            formula, data = given.args
            return function(formula, data, Options(**given.kwargs))

        with_keywords.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", _help_on_options())
        with_keywords.__signature__ = signature  # type: ignore[attr-defined]
        with_keywords.__kwdefaults__ = {each.name: each.default for each in DECLARED.values()}  # type: ignore[attr-defined]
        return with_keywords

    return decorate


def _help_on_options() -> str:
    """The options as entries of a docstring's `Args`. The docstring has indented the first line already."""
    entries = []
    for option in DECLARED.values():
        entry = f"{option.name}: {option.explanation}"
        if isinstance(option.kind, tuple):
            entry += f" One of {', '.join(map(repr, option.kind))}."
        entries.append(textwrap.fill(entry, 108, subsequent_indent="    "))
    return textwrap.indent("\n".join(entries), "    ").lstrip()
