"""From options and tables to posteriors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxqr.analysis.diagnostics.inputs import input_notes
from jaxqr.analysis.diagnostics.stopping import next_length
from jaxqr.api.checking import is_automatic, make_fitter, make_settings, picks_warmup
from jaxqr.api.options import Options
from jaxqr.design import Design, build_design
from jaxqr.design.checks.provenance import explained
from jaxqr.errors import SamplingError, warn
from jaxqr.models.dispatch import Record
from jaxqr.preparation.panel import Layout, Prepared
from jaxqr.runner.checkpoint import fingerprint
from jaxqr.runner.devices import check_processes_agree
from jaxqr.runner.plan import count_sections
from jaxqr.runner.results import Results
from jaxqr.runner.run import Extension, run
from jaxqr.runner.settings import Length, Settings
from jaxqr.support.files import PathLike
from jaxqr.support.forks import check_not_forked
from jaxqr.table import as_frame


class Job:
    """A formula with checked options, ready for one table or many."""

    def __init__(self, formula: str, options: Options, *, many: bool = False) -> None:
        check_not_forked()
        self.formula = formula
        self.options = options
        self.many = many
        self.fitter = make_fitter(options)
        self.settings = make_settings(options, self.fitter.pacing)
        self.sections = 0  # The first table decides.

    def prepare(self, data: Any) -> Prepared:
        """Check a table and make its panel."""
        options = self.options
        with explained(self.formula, frame := as_frame(data)):
            design = build_design(
                self.formula,
                frame,
                weights=options.weights,
                weight_type=options.weight_type,
                exposure=options.exposure,
                cluster=options.cluster,
                response=options.response,
                bounds=options.bounds,
            )
        warn(*input_notes(design))
        return self.prepare_design(design)

    def prepare_design(self, design: Design) -> Prepared:
        self.sections = self.sections or count_sections(len(design.y), len(design.terms), self.settings)
        spare = self.sections == 1 and self.fitter.pads_terms(design, self.settings, many=self.many)
        return self.fitter.prepare(design, Layout(self.settings.dtype, self.sections, padded=True, spare=spare))

    def sample(self, prepared: Sequence[Prepared], streams: Sequence[int]) -> list[Record]:
        """Fit the panels. Of those that need a chain, all of one shape run in one batch."""
        shapes: dict[Any, list[int]] = {}
        posteriors: dict[int, Record] = {}
        for position, each in enumerate(prepared):
            if jax.process_count() > 1:
                job = fingerprint(each.panel, self.settings, repr(self.fitter))
                check_processes_agree(bytes.fromhex(job))
            if record := self.fitter.without_chain(each, self.settings, streams[position], self.options.progress):
                posteriors[position] = record
                continue
            leaves, structure = jax.tree.flatten(each.panel)
            shapes.setdefault((structure, str(self.fitter.sampler(each)), *map(np.shape, leaves)), []).append(position)
        for number, positions in enumerate(shapes.values()):
            path = self.options.checkpoint
            batch = self._sample_alike(
                [prepared[each] for each in positions],
                [streams[each] for each in positions],
                f"{path}.{number}" if path is not None and number else path,
            )
            posteriors.update(zip(positions, batch, strict=True))
        return [posteriors[position] for position in range(len(prepared))]

    def _sample_alike(self, prepared: list[Prepared], streams: list[int], checkpoint: PathLike | None) -> list[Record]:
        try:
            return self._run(prepared, streams, self.settings, checkpoint)
        except SamplingError:
            if self.settings.dtype == "float64":
                raise
        warn('A chain overflowed in single precision, so the fit ran again with dtype="float64".')
        wider = [each._replace(panel=jax.tree.map(_in_double_precision, each.panel)) for each in prepared]
        return self._run(wider, streams, replace(self.settings, dtype="float64"), None)

    def _run(
        self, prepared: list[Prepared], streams: list[int], settings: Settings, checkpoint: PathLike | None
    ) -> list[Record]:
        fitter = self.fitter
        pacing = self.fitter.pacing
        options = self.options
        rule = {"precise": is_automatic(options, pacing), "picks_warmup": picks_warmup(options, pacing)}
        extends = rule["precise"] or settings.target_ess

        def used(results: Results) -> Settings:
            """A run that chose its own length is recorded as the one that would have asked for it."""
            return replace(settings, warmup=results.warmup, draws=results.draws) if extends else settings

        def wanted(results: Results) -> Length | None:
            watched = [fitter.watch(results, at, each, used(results)) for at, each in enumerate(prepared)]
            return next_length(watched, used(results), pacing, **rule)

        results = run(
            [each.panel for each in prepared],
            streams,
            fitter.sampler(prepared[0]),
            settings,
            sections=self.sections,
            extension=Extension(str(rule), wanted) if extends else None,
            meanwhile=lambda blank: fitter.compile_ahead(blank, prepared[0], settings),
            progress=options.progress,
            checkpoint=checkpoint,
        )
        if options.draws == "auto" and results.draws >= settings.max_draws and wanted(results):
            warn(f"Sampling stopped at max_draws={settings.max_draws}, before the Monte Carlo error was negligible.")
        collected = [fitter.collect(results, at, each, used(results)) for at, each in enumerate(prepared)]
        del results  # A joint fit's second stage needs the room.
        return [fitter.finish(each) for each in collected]


def _in_double_precision(values: np.ndarray) -> np.ndarray:
    return values.astype(float) if values.dtype.kind == "f" else values
