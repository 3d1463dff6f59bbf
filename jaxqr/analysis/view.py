"""All that plots, the report and the command line may know of a fit. Every model supplies one."""

from typing import Protocol

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.prediction.marginal import Average
from jaxqr.design import Design, Rows
from jaxqr.posterior.parameters import Parameter


class FitView(Protocol):
    """The tables have the columns of `Fit`'s methods of the same names. Users get them through `caveats`."""

    @property
    def design(self) -> Design: ...

    @property
    def quantiles(self) -> tuple[float, ...]: ...

    @property
    def kind(self) -> str:
        """The model and its choices. Two fits of one formula can be pooled if these agree."""

    @property
    def is_sampled(self) -> bool:
        """Whether the draws are a chain's. If not, they are independent and have no R-hat."""

    @property
    def sampling_notes(self) -> list[str]:
        """Why the fit has not converged, if it has not. These notes hold for every number that the fit gives."""

    @property
    def facts(self) -> dict[str, str]:
        """The model, the data and the run in words, by heading."""

    @property
    def parameters(self) -> list[Parameter]:
        """The draws of everything in the summary."""

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The R-hat and ESS of the summary's rows, under `quantile`, `kind`, `term`, `rhat` and `ess`."""

    @property
    def notes(self) -> list[str]: ...

    @property
    def table(self) -> pd.DataFrame:
        """The default summary, without warnings, to be shown beside the notes."""

    @property
    def probability_integrals(self) -> np.ndarray | None:
        """P(Y < y) and P(Y <= y) of each fitted row, (2, rows), if the model has a whole distribution."""

    def intervals(self, interval: str) -> Intervals: ...

    def summary(self, confidence: float, interval: str, simultaneous: bool = False) -> pd.DataFrame: ...

    def anova(self) -> pd.DataFrame: ...

    def predict(self, rows: Rows, scale: str, unseen: str) -> pd.DataFrame: ...

    def predict_interval(
        self, rows: Rows, scale: str, unseen: str, confidence: float, interval: str
    ) -> pd.DataFrame: ...

    def subject_effects(self, confidence: float) -> pd.DataFrame: ...

    def averaging(self, interval: str) -> tuple[Intervals, Average]:
        """What marginal effects and pairwise comparisons need."""

    def influence(self, factor: str | None) -> pd.DataFrame: ...
