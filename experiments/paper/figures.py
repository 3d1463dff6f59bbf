"""The paper's figures."""

import numpy as np

from experiments.output import Output
from jaxqr import Fit, plots
from jaxqr.charts.canvas import BLUE, GREY, VERMILION, Sheet, name_panel
from jaxqr.mcmc.loss import check_loss as rho


def check_loss(output: Output) -> None:
    sheet = Sheet(1, "The check loss, whose minimiser is the quantile at level p", 3.2)
    residuals = np.array([-2, 0, 2])
    for level, colour in {0.25: BLUE, 0.5: GREY, 0.75: VERMILION}.items():
        sheet.panels[0].plot(residuals, rho(residuals, level), color=colour, label=f"p = {level}")
    name_panel(sheet.panels[0], x="response less its predicted quantile", y="loss")
    sheet.legend()
    output.figure("check-loss", sheet.finish())


def of_fit(output: Output, name: str, fit: Fit) -> None:
    output.figure(f"{name}-coefficients", plots.coefficients(fit, interval="posterior"))
    for level in [0.5] if output.short else fit.quantiles:
        output.figure(f"{name}-traces-{100 * level:.0f}", plots.traces(fit, level))
