"""Simulated measurements whose quantiles are known: 60 subjects of 5 rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

FORMULA = "y ~ x + treated + (1 | subject)"
SLOPE = 2.0
TREATMENT = -1.0
SUBJECTS = 60
ROWS = 5


class Design(NamedTuple):
    """y = 10 + 2 x - treated + a + (1 + tilt x) e, with x uniform on (-1, 1), and a and e of SD one."""

    stream: int
    """So that no two designs share their luck."""
    errors: Any = stats.norm()
    tilt: float = 0.0

    def table(self, seed: int) -> pd.DataFrame:
        random = np.random.default_rng([self.stream, seed])
        subject = np.arange(SUBJECTS).repeat(ROWS)
        x = random.uniform(-1, 1, len(subject))
        treated = subject % 2
        noise = (1 + self.tilt * x) * self._standardised(random.random(len(subject)))
        y = 10 + SLOPE * x + TREATMENT * treated + random.standard_normal(SUBJECTS)[subject] + noise
        return pd.DataFrame({"subject": subject, "x": x, "treated": treated, "y": y})

    def slopes(self, quantile: float) -> pd.Series:
        return pd.Series({"x": SLOPE + self.tilt * self._standardised(quantile), "treated": TREATMENT})

    def _standardised(self, probabilities: Any) -> Any:
        return (self.errors.ppf(probabilities) - self.errors.median()) / self.errors.std()


DESIGNS = {
    "normal": Design(0),
    "skewed": Design(1, stats.gamma(2)),
    "heavy-tailed": Design(2, stats.t(3)),
    "heteroskedastic": Design(3, tilt=0.5),
}
