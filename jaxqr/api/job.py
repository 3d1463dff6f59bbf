"""From options and tables to posteriors."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxqr.analysis.diagnostics.convergence import diagnostics
from jaxqr.analysis.diagnostics.inputs import input_notes
from jaxqr.analysis.diagnostics.notes import TARGET_RHAT
from jaxqr.api.checking import check_identified, make_model, make_settings
from jaxqr.api.options import Options
from jaxqr.design import build_design
from jaxqr.errors import warn
from jaxqr.files import PathLike
from jaxqr.posterior.collection import collect
from jaxqr.posterior.record import Posterior
from jaxqr.preparation.panel import Prepared, prepare
from jaxqr.runner.plan import count_sections
from jaxqr.runner.results import Results
from jaxqr.runner.run import run
from jaxqr.table import as_frame


class Job:
    """A formula with checked options, ready for one table or many."""

    def __init__(self, formula: str, options: Options) -> None:
        self.formula, self.options = formula, options
        self.model = make_model(options)
        self.settings = make_settings(options)
        self.sections = 0  # The first table decides.

    def prepare(self, data: Any) -> Prepared:
        """Check a table and make its panel."""
        options = self.options
        design = build_design(
            self.formula,
            as_frame(data),
            weights=options.weights,
            weight_type=options.weight_type,
            exposure=options.exposure,
            cluster=options.cluster,
        )
        warn(*input_notes(design))
        check_identified(design, self.model)
        self.sections = self.sections or count_sections(len(design.counts), len(design.terms), self.settings)
        return prepare(design, self.model.prior, self.settings.dtype, self.sections)

    def sample(self, prepared: Sequence[Prepared], streams: Sequence[int]) -> list[Posterior]:
        """Sample the panels, all those of one shape in one batch."""
        shapes: dict[Any, list[int]] = {}
        for position, (_, panel, _) in enumerate(prepared):
            leaves, structure = jax.tree.flatten(panel)
            shapes.setdefault((structure, *map(np.shape, leaves)), []).append(position)
        posteriors: dict[int, Posterior] = {}
        for number, positions in enumerate(shapes.values()):
            path = self.options.checkpoint
            batch = self._sample_alike(
                [prepared[each] for each in positions],
                [streams[each] for each in positions],
                f"{path}.{number}" if path is not None and number else path,
            )
            posteriors.update(zip(positions, batch, strict=True))
        return [posteriors[position] for position in range(len(prepared))]

    def _sample_alike(
        self, prepared: list[Prepared], streams: list[int], checkpoint: PathLike | None
    ) -> list[Posterior]:
        def posteriors(results: Results) -> list[Posterior]:
            return [collect(results, at, each, self.model, self.settings) for at, each in enumerate(prepared)]

        def shortfall(results: Results) -> float:
            tables = [diagnostics(each) for each in posteriors(results)]
            factor = max(self.settings.target_ess / table["ess"].min() for table in tables)
            return max(factor, 1.5) if any(table["rhat"].max() >= TARGET_RHAT for table in tables) else factor

        panels = [each.panel for each in prepared]
        sample = partial(run, sections=self.sections, progress=self.options.progress, checkpoint=checkpoint)
        return posteriors(sample(panels, streams, self.model, self.settings, shortfall=shortfall))
