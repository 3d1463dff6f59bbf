"""From options and tables to posteriors."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, count, filterfalse, islice
from traceback import clear_frames
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from jaxqr.analysis.diagnostics.inputs import input_notes
from jaxqr.analysis.diagnostics.stopping import Watched, next_length
from jaxqr.api.checking import is_automatic, make_fitter, make_settings, picks_warmup
from jaxqr.api.options import Options
from jaxqr.design import Design, build_design
from jaxqr.design.checks.provenance import explained
from jaxqr.errors import SamplingError, warn
from jaxqr.linalg.xla import on_accelerator
from jaxqr.models.dispatch import Record
from jaxqr.preparation.panel import Layout, Prepared
from jaxqr.runner.checkpoint import fingerprint
from jaxqr.runner.devices import check_processes_agree
from jaxqr.runner.plan import check_host_holds, count_sections
from jaxqr.runner.progress import progress_bar, restart
from jaxqr.runner.results import Results
from jaxqr.runner.run import Extension, overflow_message, run
from jaxqr.runner.settings import Length, Settings
from jaxqr.runner.tables import for_each_table
from jaxqr.support.files import PathLike
from jaxqr.support.forks import check_not_forked
from jaxqr.table import as_frame


class _Table(NamedTuple):
    prepared: Prepared
    stream: int
    """Tables of one stream get the same random numbers."""

    def in_double_precision(self) -> "_Table":
        panel = jax.tree.map(lambda each: each.astype(float) if each.dtype.kind == "f" else each, self.prepared.panel)
        return self._replace(prepared=self.prepared._replace(panel=panel))


class _Overflowed(NamedTuple):
    """A table of which a chain drew a non-finite value."""

    message: str

    def fail(self) -> NoReturn:
        raise SamplingError(self.message)


class Job:
    """A formula with checked options, ready for one table or many.

    Its results are records. In a job of `many` tables, one that fails has its error in place of its record.
    """

    def __init__(self, formula: str, options: Options, *, many: bool = False) -> None:
        check_not_forked()
        self.formula = formula
        self.options = options
        self.many = many
        self.fitter = make_fitter(options)
        self.settings = make_settings(options, self.fitter.pacing)
        self.sections = 0  # The first table decides.
        self._checkpoints = _checkpoint_paths(options.checkpoint)

    def attempt(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """The result of some work for one table. Among many, its error is returned, and does not stop the others."""
        try:
            return work(*arguments)
        except Exception as error:
            if not self.many:
                raise
            clear_frames(error.__traceback__)  # They hold the table's arrays.
            return error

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

    def fit(self, prepared: Sequence[Prepared], streams: Sequence[int]) -> list[Any]:
        """Fit the panels, each with the refits that its correction needs."""
        refits = [self.attempt(self.fitter.refits, each, self.settings.seed) for each in prepared]
        families = [[] if _has_failed(own) else [each, *own] for each, own in zip(prepared, refits, strict=True)]
        # A family shares its random numbers, so that much of the Monte Carlo error cancels from the differences.
        shared = [stream for stream, family in zip(streams, families, strict=True) for _ in family]
        records = iter(self.sample(list(chain(*families)), shared))
        outcomes = []
        for family, own_refits in zip(families, refits, strict=True):
            own = list(islice(records, len(family)))
            error = next(filter(_has_failed, [own_refits, *own]), None)
            outcomes.append(error or self.attempt(self.fitter.correct, own[0], own[1:]))
        return outcomes

    def sample(self, prepared: Sequence[Prepared], streams: Sequence[int]) -> list[Any]:
        """Fit the panels. Of those that need a chain, all of one shape run in one batch."""
        if jax.process_count() > 1:
            for each in prepared:
                check_processes_agree(bytes.fromhex(fingerprint(each.panel, self.settings, repr(self.fitter))))
        tables = dict(enumerate(map(_Table, prepared, streams)))
        outcomes = self._without_chains(tables)
        by_shape: dict[Hashable, dict[int, _Table]] = {}
        for position, table in tables.items():
            if outcomes.get(position) is None:
                by_shape.setdefault(self._shape_of(table.prepared), {})[position] = table
        for alike in by_shape.values():
            outcomes |= self._sample_alike(alike)
        return [outcomes[position] for position in tables]

    def _shape_of(self, prepared: Prepared) -> Hashable:
        """What panels must share to run in one batch."""
        leaves, structure = jax.tree.flatten(prepared.panel)
        return structure, str(self.fitter.sampler(prepared)), *map(np.shape, leaves)

    def _without_chains(self, tables: dict[int, _Table]) -> dict[int, Any]:
        """The records of the tables for which the model has a way without a chain. None where that did not do."""
        fitter = self.fitter
        suited = {at: each for at, each in tables.items() if fitter.tries_without_chain(each.prepared.design)}
        check_host_holds(
            sum(fitter.bytes_without_chain(each.prepared.design, self.settings) for each in suited.values()),
            "Fit fewer quantiles or data sets in one call, or give fit_many a function to keep.",
        )
        # One table counts its own steps on a bar. Several are counted on one bar.
        is_alone = len(suited) < 2
        own_progress = self.options.progress if is_alone else False
        with progress_bar(False if is_alone else self.options.progress) as bar:
            restart(bar, "approximating", 0)
            bar.total = len(suited)

            def fit_one(position: int) -> Record | None:
                prepared, stream = suited[position]
                record = fitter.without_chain(prepared, self.settings, stream, own_progress)
                bar.update()
                return record

            return self._for_each(fit_one, suited)

    def _sample_alike(self, tables: dict[int, _Table]) -> dict[int, Any]:
        outcomes = self._run(tables, self.settings, next(self._checkpoints))
        overflowed = {at: each for at, each in tables.items() if isinstance(outcomes[at], _Overflowed)}
        if overflowed and self.settings.dtype == "float32":
            warn('A chain overflowed in single precision, so the fit ran again with dtype="float64".')
            wider = {at: each.in_double_precision() for at, each in overflowed.items()}
            outcomes |= self._run(wider, replace(self.settings, dtype="float64"), None)
        for at, outcome in outcomes.items():
            if isinstance(outcome, _Overflowed):
                outcomes[at] = self.attempt(outcome.fail)
        return outcomes

    def _run(self, tables: dict[int, _Table], settings: Settings, checkpoint: PathLike | None) -> dict[int, Any]:
        fitter = self.fitter
        pacing = fitter.pacing
        rule = {"precise": is_automatic(self.options, pacing), "picks_warmup": picks_warmup(self.options, pacing)}
        extends = rule["precise"] or settings.target_ess
        in_order = list(tables.values())
        first = in_order[0].prepared
        sampler = fitter.sampler(first)

        def used(results: Results) -> Settings:
            """A run that chose its own length is recorded as the one that would have asked for it."""
            return replace(settings, warmup=results.warmup, draws=results.draws) if extends else settings

        def wanted(results: Results) -> Length | None:
            def watch(at: int) -> Watched:
                return fitter.watch(results, at, in_order[at].prepared, used(results))

            found = self._for_each(watch, {at: in_order[at] for at in results.sound})
            watched = list(filterfalse(_has_failed, found.values()))
            return next_length(watched, used(results), pacing, **rule) if watched else None

        results = run(
            [each.prepared.panel for each in in_order],
            [each.stream for each in in_order],
            sampler,
            settings,
            sections=self.sections,
            extension=Extension(str(rule), wanted) if extends else None,
            meanwhile=lambda blank: self._compile_ahead(blank, in_order, settings),
            progress=self.options.progress,
            checkpoint=checkpoint,
        )
        if self.options.draws == "auto" and results.draws >= settings.max_draws and wanted(results):
            warn(f"Sampling stopped at max_draws={settings.max_draws}, before the Monte Carlo error was negligible.")

        outcomes: dict[int, Any] = {}
        collected = {}
        for at, (position, table) in enumerate(tables.items()):
            if results.overflowed[at].any():
                outcomes[position] = _Overflowed(overflow_message(results, at, sampler, settings.quantiles))
            else:
                collected[position] = fitter.collect(results, at, table.prepared, used(results))
        del results  # A joint fit's second stage needs the room.
        sound = {position: tables[position] for position in collected}
        return outcomes | self._for_each(lambda position: fitter.finish(collected.pop(position)), sound)

    def _compile_ahead(self, blank: Results, tables: list[_Table], settings: Settings) -> None:
        if len(tables) == 1 or not on_accelerator():  # There, several tables have batched programs of their own.
            self.fitter.compile_ahead(blank, tables[0].prepared, settings)

    def _for_each(self, work: Callable[[int], Any], tables: dict[int, _Table]) -> dict[int, Any]:
        """The outcome of `work` for the position of each table, with the tables side by side."""
        rows = max((len(each.prepared.design.y) for each in tables.values()), default=0)
        quantiles = len(self.settings.quantiles)
        outcomes = for_each_table(partial(self.attempt, work), list(tables), rows=rows, quantiles=quantiles)
        return dict(zip(tables, outcomes, strict=True))


def _has_failed(outcome: Any) -> bool:
    return isinstance(outcome, Exception)


def _checkpoint_paths(path: PathLike | None) -> Iterator[PathLike | None]:
    """A file for each run of a job, in turn."""
    yield path
    for number in count(1):
        yield None if path is None else f"{path}.{number}"
