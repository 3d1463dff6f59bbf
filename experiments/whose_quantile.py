"""Draw the manual's picture of a subject's, a conditional and a population's quantile."""

import numpy as np

from experiments.output import DOCS
from jaxqr.charts.canvas import BLUE, VERMILION, Sheet, name_panel

SUBJECTS = 4000
VISITS = 60
SHOWN = 12


def main() -> None:
    random = np.random.default_rng(4)
    by_baseline = random.normal(0, 3, (SUBJECTS, 1))
    own = random.normal(0, 2, (SUBJECTS, 1))
    visits = 20 + random.normal(0, 1, (SUBJECTS, VISITS))
    groups = {
        "A subject's: one patient": (visits + own[0], 1),
        "Conditional: the same baseline": (visits + own, SHOWN),
        "The population's: everyone": (visits + own + by_baseline, SHOWN),
    }
    sheet = Sheet(3, "Each column of dots is one simulated patient's visits. The line is the 0.9 quantile.", 2.8)
    for panel, (title, (scores, shown)) in zip(sheet.panels, groups.items(), strict=True):
        places = np.arange(shown)[:, None] + (SHOWN - shown) / 2 + random.uniform(-0.25, 0.25, (shown, VISITS))
        panel.plot(places.ravel(), scores[:shown].ravel(), ".", color=BLUE, markersize=2.5, alpha=0.6)
        panel.axhline(np.quantile(scores, 0.9), color=VERMILION)
        panel.set(xticks=[], xlim=(-1, SHOWN), ylim=(9, 31))
        name_panel(panel, title, y="Score")
    sheet.finish().savefig(DOCS / "figures" / "whose-quantile.png", dpi=100)


if __name__ == "__main__":
    main()
