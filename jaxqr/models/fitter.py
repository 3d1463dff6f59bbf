"""What `fit` asks of a model."""

from collections.abc import Sequence
from typing import Any, Protocol

from jaxqr.analysis.diagnostics.stopping import Pacing, Watched
from jaxqr.design import Design
from jaxqr.preparation.panel import Layout, Prepared
from jaxqr.runner.results import Results
from jaxqr.runner.sampler import Sampler
from jaxqr.runner.settings import Settings


class Fitter(Protocol):
    """A model with its options checked. `results` are a run's, in which `prepared` has the index `dataset`."""

    @property
    def pacing(self) -> Pacing: ...

    def prepare(self, design: Design, layout: Layout) -> Prepared:
        """Make the design's panel, or refuse a design that leaves the posterior undefined."""

    def tries_without_chain(self, design: Design) -> bool:
        """Whether this table may need no sampling. Only then are the next two asked."""

    def bytes_without_chain(self, design: Design, settings: Settings) -> int:
        """Roughly, the size of such a fit's record."""

    def without_chain(self, prepared: Prepared, settings: Settings, stream: int, progress: bool | None) -> Any | None:
        """The record of the fit, or None if the table needs a chain after all."""

    def pads_terms(self, design: Design, settings: Settings, *, many: bool) -> bool:
        """Whether compiling outweighs sampling, so that spare columns are worth their cost."""

    def sampler(self, prepared: Prepared) -> Sampler: ...

    def compile_ahead(self, blank: Results, prepared: Prepared, settings: Settings) -> None:
        """Begin to compile whatever runs after sampling. `blank` holds zeros of the results' shapes."""

    def watch(self, results: Results, dataset: int, prepared: Prepared, settings: Settings) -> Watched:
        """What a run that chooses its own length is judged by."""

    def collect(self, results: Results, dataset: int, prepared: Prepared, settings: Settings) -> Any:
        """One data set's draws, copied out so that the results can go."""

    def finish(self, collected: Any) -> Any:
        """The record of the fit."""

    def refits(self, prepared: Prepared, seed: int) -> list[Prepared]:
        """The further panels that a correction needs."""

    def correct(self, record: Any, refits: Sequence[Any]) -> Any:
        """The record, given theirs."""
