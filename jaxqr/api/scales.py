"""The scale that a method of `Fit` answers on, whether its caller named one or not."""

from jaxqr.analysis.inference.comparing import SIGNS
from jaxqr.analysis.prediction.scales import own_scale
from jaxqr.api.options import DefaultWord
from jaxqr.design import Design
from jaxqr.support.checks import choice

# A response is observed on these scales. The jittered and the linear ones are only the model's.
OBSERVABLE_COUNT_SCALES = ("count",)
OBSERVABLE_MEASUREMENT_SCALES = ("modelled", "response")


def chosen_scale(design: Design, scale: str) -> str:
    """The caller's scale, or else that of the formula's left side."""
    return own_scale(design) if isinstance(scale, DefaultWord) else scale


def observable_scale(design: Design, scale: str) -> str:
    """The chosen scale, which must be one that a response can be observed on."""
    allowed = OBSERVABLE_MEASUREMENT_SCALES if design.is_measured else OBSERVABLE_COUNT_SCALES
    return choice("scale", chosen_scale(design, scale), allowed)


def comparison_scale(design: Design, compare: str, scale: str) -> str:
    """The scale on which to compare two arms."""
    is_ratio = choice("compare", compare, SIGNS) == "ratio"
    if is_ratio and design.is_measured and isinstance(scale, DefaultWord):
        return "response"  # A ratio of logarithms is seldom what is meant.
    return observable_scale(design, scale)
