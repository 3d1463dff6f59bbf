"""Checking the options of a design against a table, and against each other."""

from dataclasses import replace

from jaxqr.design.recipe import Cluster, DesignOptions
from jaxqr.design.response.bounds import check_bounds
from jaxqr.design.response.reading import RESPONSES
from jaxqr.design.weights import WEIGHT_TYPES
from jaxqr.errors import InputError
from jaxqr.formula.names import require_column
from jaxqr.support.checks import choice
from jaxqr.support.mentions import mention


def match_to_table(options: DesignOptions, headers: list[str]) -> DesignOptions:
    """The options as plain JSON, with each column spelled as the table spells it."""
    matched = replace(
        options,
        weights=_column("weights", options.weights, headers),
        exposure=_column("exposure", options.exposure, headers),
        cluster=_cluster(options.cluster_columns, headers),
        bounds=check_bounds(options.bounds, headers),
    )
    choice("response", matched.response, RESPONSES)
    return matched


def check_together(options: DesignOptions) -> None:
    """Refuse an option that the others leave without a meaning."""
    if options.weight_type is not None:
        choice("weight_type", options.weight_type, WEIGHT_TYPES)
        if options.weights is None:
            raise InputError(
                f"{mention('weight_type')} is for a model with weights. Name their column too, or leave it out."
            )
    if options.is_measured and options.exposure is not None:
        raise InputError(
            f"{mention('exposure')} belongs to counts. For a measurement, write an offset() in the response's units."
        )


def _column(option: str, name: str | None, headers: list[str]) -> str | None:
    if name is None:
        return None
    if not isinstance(name, str):
        raise InputError(
            f"{mention(option)} must be the name of a column, not {type(name).__name__}. Add it to the table."
        )
    return require_column(name, headers, f"For {mention(option)}: the table")


def _cluster(names: list[str], headers: list[str]) -> Cluster:
    """The option `cluster` as None, one header, or a list of two."""
    if len(names) > 2:
        raise InputError(
            f"{mention('cluster')} must name one column or two, such as the firm and the year, not {len(names):,}."
        )
    if not names:
        return None
    if len(names) == 1:
        return _column("cluster", names[0], headers)
    first = _column("cluster", names[0], headers)
    second = _column("cluster", names[1], headers)
    if first is None or second is None or first == second:
        raise InputError(
            f"{mention('cluster')} must name two different columns, or just one, not {names[0]!r} and {names[1]!r}."
        )
    return [first, second]
