"""Lists and p-values as the notes write them."""

from collections.abc import Iterable, Sequence


def listed(terms: Sequence[str], most: int = 5) -> str:
    """Join the first few terms with commas, and say if there are others."""
    shown = ", ".join(terms[:most])
    return f"{shown} and others" if len(terms) > most else shown


def marked_quantiles(quantiles: Sequence[float], marks: Iterable[bool]) -> str:
    """Name the marked quantile levels, as in "quantiles 0.1, 0.9". The text is empty if none is marked."""
    marked = sorted(each for each, is_marked in zip(quantiles, marks, strict=True) if is_marked)
    if not marked:
        return ""
    shown = [f"{each:g}" for each in marked]
    if len(shown) > 6:
        shown = [*shown[:3], "...", *shown[-2:]]
    noun = "quantiles" if len(marked) > 1 else "quantile"
    return f"{noun} {', '.join(shown)}"


def stated_p_value(p_value: float) -> str:
    """Write a p-value as in "p = 0.003"."""
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.1g}"
