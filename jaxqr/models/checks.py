"""Designs that neither model can fit."""

from jaxqr.design import Design
from jaxqr.errors import InputError


def check_levels_suffice(design: Design) -> None:
    """Refuse a factor that has too few levels to show its correlations. Only a prior with correlations needs this."""
    for grouping in design.groupings:
        levels = len(grouping.levels)
        correlated = max(grouping.blocks)
        if levels <= correlated:
            raise InputError(
                f"{grouping.name!r} has {levels} levels, too few for {correlated} correlated effects. "
                "Use || to make them independent, or make the factor a fixed effect."
            )
