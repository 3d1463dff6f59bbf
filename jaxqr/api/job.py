"""From options and tables to posteriors."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import chain, count, islice
from typing import Any

import jax
import numpy as np

from jaxqr.analysis.diagnostics.inputs import input_notes
from jaxqr.api.checking import make_fitter, make_settings
from jaxqr.api.options import Options
from jaxqr.api.sampling import Sampling
from jaxqr.api.tables import EachTable, JobTable, JobTables, Outcome, has_failed
from jaxqr.design import Design, build_design
from jaxqr.design.checks.provenance import explained
from jaxqr.errors import warn
from jaxqr.models.dispatch import Record
from jaxqr.preparation.panel import Layout, Prepared
from jaxqr.runner.checkpoint import fingerprint
from jaxqr.runner.devices import check_processes_agree
from jaxqr.runner.plan import check_host_holds, count_sections
from jaxqr.runner.progress import progress_bar, restart
from jaxqr.support.files import PathLike
from jaxqr.support.forks import check_not_forked
from jaxqr.table import as_frame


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
        self.each_table = EachTable(many, len(self.settings.quantiles))
        self._checkpoints = _checkpoint_paths(options.checkpoint)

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

    def fit(self, prepared: Sequence[Prepared], streams: Sequence[int]) -> list[Outcome]:
        """Fit the panels, each with the refits that its correction needs."""
        refits = [self.each_table.attempt(self.fitter.refits, each, self.settings.seed) for each in prepared]
        families = [[] if has_failed(own) else [each, *own] for each, own in zip(prepared, refits, strict=True)]
        # A family shares its random numbers, so that much of the Monte Carlo error cancels from the differences.
        shared = [stream for stream, family in zip(streams, families, strict=True) for _ in family]
        records = iter(self.sample(list(chain(*families)), shared))
        outcomes = []
        for family, own_refits in zip(families, refits, strict=True):
            own = list(islice(records, len(family)))
            error = next(filter(has_failed, [own_refits, *own]), None)
            outcomes.append(error or self.each_table.attempt(self.fitter.correct, own[0], own[1:]))
        return outcomes

    def sample(self, prepared: Sequence[Prepared], streams: Sequence[int]) -> list[Outcome]:
        """Fit the panels. Of those that need a chain, all of one shape run in one batch."""
        if jax.process_count() > 1:
            for each in prepared:
                check_processes_agree(bytes.fromhex(fingerprint(each.panel, self.settings, repr(self.fitter))))
        tables = dict(enumerate(map(JobTable, prepared, streams)))
        outcomes = self._without_chains(tables)
        by_shape: dict[Hashable, JobTables] = {}
        for position, table in tables.items():
            if outcomes.get(position) is None:
                by_shape.setdefault(self._shape_of(table.prepared), {})[position] = table
        sampling = Sampling(self.fitter, self.options, self.settings, self.sections, self.each_table)
        for alike in by_shape.values():
            found = self.each_table.attempt(sampling.records, alike, next(self._checkpoints))
            outcomes |= dict.fromkeys(alike, found) if has_failed(found) else found
        return [outcomes[position] for position in tables]

    def _shape_of(self, prepared: Prepared) -> Hashable:
        """What panels must share to run in one batch."""
        leaves, structure = jax.tree.flatten(prepared.panel)
        return structure, str(self.fitter.sampler(prepared)), *map(np.shape, leaves)

    def _without_chains(self, tables: JobTables) -> dict[int, Outcome]:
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

            return self.each_table.map(fit_one, suited)


def _checkpoint_paths(path: PathLike | None) -> Iterator[PathLike | None]:
    """A file for each run of a job, in turn."""
    yield path
    for number in count(1):
        yield None if path is None else f"{path}.{number}"
