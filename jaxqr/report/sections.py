"""The figures and tables of the page."""

import base64
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.calibration import in_sample
from jaxqr.analysis.diagnostics.chain_notes import HIGHEST_RHAT, LOWEST_ESS
from jaxqr.analysis.effect_tables import interval_sentence
from jaxqr.analysis.inference.anova import anova_cells
from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.prediction.covariates import is_continuous
from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import Sheet
from jaxqr.charts.chains import draw_traces
from jaxqr.charts.coverage import draw_calibration
from jaxqr.charts.effects import draw_effects
from jaxqr.charts.paths import draw_coefficients
from jaxqr.charts.pit import draw_pit
from jaxqr.charts.predictions import draw_fan
from jaxqr.charts.residuals import draw_residuals
from jaxqr.charts.smooths import draw_smooths
from jaxqr.charts.subjects import draw_influence, scaled_influence
from jaxqr.design.columns import label
from jaxqr.errors import InputError
from jaxqr.report.effects import Leading, leading_tables, printed_columns
from jaxqr.version import __version__

MOST_FANS = 2
MOST_TRACES = 3
MOST_SUBJECTS = 10
MOST_INFLUENCE_PANELS = 6
DOTS_PER_INCH = 150
PIXELS_PER_INCH = 96


def sections(view: FitView, effects: Any = None) -> dict[str, Any]:
    """All that the page shows beyond the notebook's table."""
    design = view.design
    calibration = in_sample(view)
    return {
        "effects": [_effects_section(each) for each in leading_tables(view, effects)],
        "version": __version__,
        "response": design.response,
        "noun": design.noun,
        "measured": design.is_measured,
        "grouped": bool(design.groupings),
        "paths": _picture(draw_coefficients(view)),
        "smooths": _picture(draw_smooths(view)) if design.smooths else None,
        "fans": list(islice(_fans(view), MOST_FANS)),
        **_convergence_section(view),
        "calibration": calibration.sort_values("quantile").to_dict("records"),
        "coverage": _picture(draw_calibration(calibration, held_out=False)),
        "pit": None if view.probability_integrals is None else _picture(draw_pit(view)),
        "residuals": None if view.probability_integrals is None else _picture(draw_residuals(view)),
        **_tests_section(view),
        **_influence_section(view),
    }


def _effects_section(leading: Leading) -> dict[str, Any]:
    """A leading table and its picture. One without estimates and intervals, such as a test's, has no picture."""
    columns = printed_columns(leading.table)
    try:
        picture = _picture(draw_effects(leading.table))
    except InputError:
        picture = None
    return {
        "title": leading.title,
        "guide": leading.guide,
        "caption": interval_sentence(leading.table),
        "columns": columns,
        "rows": list(zip(*(column.cells for column in columns), strict=True)),
        "picture": picture,
    }


def _convergence_section(view: FitView) -> dict[str, Any]:
    """The chains' diagnostics or, if none ran, the approximation's checks."""
    if not view.is_sampled:
        return {"convergence": None, "checks": view.facts["Checks"]}
    slowest_first = view.diagnostics.sort_values("ess", na_position="first")
    quantile = slowest_first["quantile"].iloc[0]
    terms = slowest_first.loc[slowest_first["quantile"] == quantile, "term"].head(MOST_TRACES)
    return {
        "convergence": _convergence(view.diagnostics),
        "limits": {"rhat": HIGHEST_RHAT, "ess": LOWEST_ESS},
        "traces": _picture(draw_traces(view, quantile, terms)),
    }


def _tests_section(view: FitView) -> dict[str, Any]:
    """The tests of the terms, or the reason why there are none."""
    try:
        table = view.anova()
    except InputError as error:
        return {"no_tests": str(error)}
    return {"no_tests": None, "tests": anova_cells(table).to_dict("records")}


def _influence_section(view: FitView) -> dict[str, Any]:
    """The table and picture of the most influential subjects, or the reason why there are none."""
    shown = view.design.printed_terms or view.design.shown_terms
    try:
        influential = _influential(view, shown)
    except InputError as error:
        return {"no_influence": str(error)}
    # The picture is of the quantile with the largest move, and the terms that move most there get a panel first.
    quantile = influential["quantile"].iloc[0]
    moved = influential.loc[influential["quantile"] == quantile, "term"]
    terms = list(dict.fromkeys([*moved, *shown]))[:MOST_INFLUENCE_PANELS]
    return {
        "no_influence": None,
        "unit": subjects(view.design).name,
        "influential": influential.assign(subject=influential["subject"].map(label)).to_dict("records"),
        "influence": _picture(draw_influence(view, quantile, sorted(terms, key=shown.index))),
    }


def _picture(sheet: Sheet) -> dict[str, Any]:
    """A chart laid out twice, since a wide one shrunk to a phone's screen cannot be read."""
    picture: dict[str, Any] = {"caption": sheet.caption}
    for layout in ("wide", "narrow"):
        chart = sheet.finish(narrow=layout == "narrow")
        width, height = np.round(chart.get_size_inches() * PIXELS_PER_INCH).astype(int)
        png = base64.b64encode(chart.png(DOTS_PER_INCH)).decode()
        picture[layout] = {"png": png, "width": width, "height": height}
    return picture


def _fans(view: FitView) -> Iterator[dict[str, Any]]:
    """Fan charts over the smooths' variables, the first continuous covariate, and then the other covariates."""
    design = view.design
    smoothed = [smooth.columns[0] for smooth in design.parsed.smooths]
    continuous = [name for name in design.covariates if is_continuous(design, name)]
    for name in dict.fromkeys([*smoothed, *continuous[:1], *design.covariates]):
        with suppress(InputError):  # A nested category cannot vary while the one around it is held.
            yield _picture(draw_fan(view, name, unseen="population"))


def _convergence(diagnosed: pd.DataFrame) -> list[dict[str, Any]]:
    """Each quantile's highest R-hat and lowest ESS, with the parameters that have them."""
    return [
        {
            "quantile": quantile,
            "highest": rows.sort_values("rhat").iloc[-1].to_dict(),
            "lowest": rows.sort_values("ess", na_position="first").iloc[0].to_dict(),
        }
        for quantile, rows in diagnosed.groupby("quantile")
    ]


def _influential(view: FitView, terms: Sequence[str]) -> pd.DataFrame:
    """The subjects that move one of these coefficients furthest, each with its largest move."""
    table = scaled_influence(view)
    table = table[table["term"].isin(terms)].sort_values("errors", key=np.abs, ascending=False)
    return table.drop_duplicates("subject").head(MOST_SUBJECTS)
