"""Run the chains of tables that have one shape, and make each table's record."""

from dataclasses import replace
from itertools import filterfalse
from typing import NamedTuple, NoReturn

import jax

from jaxqr.analysis.diagnostics.stopping import Watched, next_length
from jaxqr.api.checking import is_automatic, picks_warmup
from jaxqr.api.options import Options
from jaxqr.api.tables import EachTable, JobTable, JobTables, Outcome, has_failed
from jaxqr.errors import SamplingError, warn
from jaxqr.linalg.xla import on_accelerator
from jaxqr.models.fitter import Fitter
from jaxqr.runner.results import Results
from jaxqr.runner.run import Extension, overflow_message, run
from jaxqr.runner.settings import Length, Settings
from jaxqr.support.files import PathLike
from jaxqr.support.mentions import mention


class _Overflowed(NamedTuple):
    """A table of which a chain drew a non-finite value."""

    message: str

    def fail(self) -> NoReturn:
        raise SamplingError(self.message)


class Sampling(NamedTuple):
    """A job's way to run chains."""

    fitter: Fitter
    options: Options
    settings: Settings
    sections: int
    each_table: EachTable

    def records(self, tables: JobTables, checkpoint: PathLike | None) -> dict[int, Outcome]:
        """Sample the tables together. Those that overflow in single precision run again in double."""
        outcomes = self._run(tables, checkpoint)
        overflowed = [position for position in tables if isinstance(outcomes[position], _Overflowed)]
        if overflowed and self.settings.dtype == "float32":
            warn(f"A chain overflowed in single precision, so the fit ran again with {mention('dtype', 'float64')}.")
            wider = self._replace(settings=replace(self.settings, dtype="float64"))
            return outcomes | wider.records({at: _in_double_precision(tables[at]) for at in overflowed}, None)
        return outcomes | {at: self.each_table.attempt(outcomes[at].fail) for at in overflowed}

    def _run(self, tables: JobTables, checkpoint: PathLike | None) -> dict[int, Outcome]:
        fitter = self.fitter
        in_order = list(tables.values())
        sampler = fitter.sampler(in_order[0].prepared)
        extension = Extension(str(self._rule), lambda results: self._next_length(results, in_order))
        results = run(
            [each.prepared.panel for each in in_order],
            [each.stream for each in in_order],
            sampler,
            self.settings,
            sections=self.sections,
            extension=extension if self._chooses_length else None,
            meanwhile=lambda blank: self._compile_ahead(blank, in_order),
            progress=self.options.progress,
            checkpoint=checkpoint,
        )
        cap = self.settings.max_draws
        if self.options.draws == "auto" and results.draws >= cap and extension.next_length(results):
            warn(f"Sampling stopped at {mention('max_draws', cap)}, before the Monte Carlo error was negligible.")

        overflowed: dict[int, Outcome] = {}
        collected = {}
        for at, (position, table) in enumerate(tables.items()):
            if results.overflowed[at].any():
                overflowed[position] = _Overflowed(overflow_message(results, at, sampler, self.settings.quantiles))
            else:
                collected[position] = fitter.collect(results, at, table.prepared, self._settings_of(results))
        del results  # A joint fit's second stage needs the room.
        sound = {position: tables[position] for position in collected}
        return overflowed | self.each_table.map(lambda position: fitter.finish(collected.pop(position)), sound)

    @property
    def _rule(self) -> dict[str, bool]:
        """The keywords of `next_length`."""
        pacing = self.fitter.pacing
        return {"precise": is_automatic(self.options, pacing), "picks_warmup": picks_warmup(self.options, pacing)}

    @property
    def _chooses_length(self) -> bool:
        return self._rule["precise"] or self.settings.target_ess is not None

    def _settings_of(self, results: Results) -> Settings:
        """A run that chose its own length is recorded as the one that would have asked for it."""
        if not self._chooses_length:
            return self.settings
        return replace(self.settings, warmup=results.warmup, draws=results.draws)

    def _next_length(self, results: Results, tables: list[JobTable]) -> Length | None:
        settings = self._settings_of(results)

        def watch(at: int) -> Watched:
            return self.fitter.watch(results, at, tables[at].prepared, settings)

        outcomes = self.each_table.map(watch, {at: tables[at] for at in results.sound})
        watched = list(filterfalse(has_failed, outcomes.values()))
        return next_length(watched, settings, self.fitter.pacing, **self._rule) if watched else None

    def _compile_ahead(self, blank: Results, tables: list[JobTable]) -> None:
        has_batched_programs = on_accelerator() and len(tables) > 1
        if not has_batched_programs:
            self.fitter.compile_ahead(blank, tables[0].prepared, self.settings)


def _in_double_precision(table: JobTable) -> JobTable:
    panel = jax.tree.map(lambda each: each.astype(float) if each.dtype.kind == "f" else each, table.prepared.panel)
    return table._replace(prepared=table.prepared._replace(panel=panel))
