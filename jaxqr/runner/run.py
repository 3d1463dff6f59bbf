"""Drive a job's batches from the first sweep to the last."""

import hashlib
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, nullcontext
from math import ceil, prod
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqr.panel import Panel
from jaxqr.runner import devices
from jaxqr.runner.batches import Batches, halved_after
from jaxqr.runner.blas import one_blas_thread
from jaxqr.runner.checkpoint import Checkpoint, fingerprint
from jaxqr.runner.legs import Leg, LegOutput
from jaxqr.runner.plan import Plan, check_results_fit, effect_stride, make_plan
from jaxqr.runner.progress import progress_bar, restart
from jaxqr.runner.results import Results
from jaxqr.runner.sampler import Sampler
from jaxqr.runner.settings import Length, Settings
from jaxqr.support.files import PathLike


class Extension(NamedTuple):
    """How a run chooses its own length."""

    rule: str
    """The rule's name, so that a checkpoint made under another is refused."""
    next_length: Callable[[Results], Length | None]


def run(
    panels: Sequence[Panel],
    streams: Sequence[int],
    sampler: Sampler,
    settings: Settings,
    *,
    sections: int,
    extension: Extension | None,
    meanwhile: Callable[[Results], None],
    progress: bool | None,
    checkpoint: PathLike | None,
) -> Results:
    """Sample panels of one shape. Panels of equal `streams` get the same random numbers.

    A panel whose chain overflows does not stop the others: see `Results.sound`.

    With an `extension`, the run goes on for as long as that asks, up to `max_draws`. If the sampler has to compile,
    `meanwhile` is given results that are all zeros, whose shapes tell what else will.
    """
    work = sampler.workload(panels[0], settings)
    check_results_fit(work, len(panels), settings)
    plan = make_plan(work, len(panels), settings, sections)
    seeds = np.stack([_seeds_of(stream, settings) for stream in streams])
    job = ""
    if checkpoint or jax.process_count() > 1:
        job = fingerprint(panels, seeds, sampler, settings, extension and extension.rule)
    saver = Checkpoint(checkpoint, job) if checkpoint else None
    if saver:
        plan = saver.resume_plan(plan)
    is_resumed = saver is not None and saver.saved is not None

    with progress_bar(progress) as bar:
        devices.check_processes_agree(hashlib.sha256(f"{job} {plan}".encode()).digest())
        batches = Batches(panels, seeds, sampler, settings, plan)
        if not batches.advance.is_ready:
            blank = Results.blank(batches.advance.out_info, (1, 1, 1), thin=1)
            blank.make_room(Length(warmup=0, draws=1), stride=1)
            meanwhile(blank)
        while not is_resumed and (smaller := _smaller_plan(batches, settings, sections)):
            plan = smaller
            batches = Batches(panels, seeds, sampler, settings, plan)
        results = Results.blank(batches.advance.out_info, plan.lanes, settings.thin)
        if saver:
            results = saver.resume(results)
        swept = int(results.swept.sum())
        devices.check_processes_agree(swept.to_bytes(8))
        restart(bar, "sampling", swept)

        length = Length(results.warmup, results.draws)
        if not is_resumed:
            length = _rounded(Length(settings.warmup, settings.draws), settings, plan)
        while True:
            if length != (results.warmup, results.draws):
                results.make_room(length, effect_stride(work, len(panels), settings, length.draws))
            _sample_to_the_end(batches, results, saver, bar)
            may_go_on = results.sound and length.draws < settings.max_draws
            wanted = extension.next_length(results) if extension and may_go_on else None
            if wanted is None:
                return results
            length = _rounded(wanted, settings, plan)


def overflow_message(results: Results, position: int, sampler: Sampler, quantiles: Sequence[float]) -> str:
    """What to say of a data set that is not among the `Results.sound` ones."""
    overflowed = results.overflowed[position]
    sweeps = overflowed[overflowed > 0].min()
    _, lane = np.argwhere(overflowed == sweeps)[0]
    chain, remedy = sampler.explain_failure(quantiles[lane])
    return (
        f"{chain} drew a non-finite value within {sweeps} sweeps. Try {remedy}; and check that a count's offset is on "
        "the log scale."
    )


def _seeds_of(stream: int, settings: Settings) -> np.ndarray:
    """A data set's seeds, one for each replicate."""
    return np.random.SeedSequence([stream, settings.seed]).generate_state(settings.replicates)


def _sample_to_the_end(batches: Batches, results: Results, saver: Checkpoint | None, bar: Any) -> None:
    """Fill the room that the results have, unless every data set overflows."""
    plan = batches.plan
    end = ceil((results.warmup + results.draws) / plan.sweeps) * plan.sweeps
    bar.total = end * prod(plan.lanes)
    with closing(_outputs(batches, results, end)) as outputs:
        for leg, output in outputs:
            results.record(leg, output)
            if results.overflowed[leg.batch].any() and not results.sound:
                return
            bar.update(len(leg.sweeps) * results.swept[leg.batch].size)
            if saver:
                saver.save(results, plan, now=results.swept.min() == end)


def _smaller_plan(batches: Batches, settings: Settings, sections: int) -> Plan | None:
    """The plan by the compiled program's own count of its memory, if that allows fewer lanes than were guessed."""
    plan = batches.plan
    try:
        needed = batches.lane_bytes()
    except jax.errors.JaxRuntimeError as error:
        return halved_after(error, plan)
    if needed <= batches.work.working_bytes:
        return None
    better = make_plan(batches.work._replace(working_bytes=needed), plan.lanes[0], settings, sections)
    return better if prod(better.batch) * better.workers < prod(plan.batch) * plan.workers else None


def _rounded(length: Length, settings: Settings, plan: Plan) -> Length:
    """Round the draws up to the end of a call, as far as `max_draws` allows.

    The run may be extended from its last state, and the sweeps between its last draw and that state would be lost.
    """
    return length._replace(draws=min(length.draws + -sum(length) % plan.sweeps, settings.max_draws))


def _legs(batches: Batches, results: Results, end: int) -> Iterator[Leg]:
    """The legs that are left before sweep `end`. The batches take turns."""
    plan = batches.plan
    order = plan.batches()
    longest = plan.leg * plan.sweeps
    for first in range(results.swept.min(), end, longest):
        sweeps = range(first, min(first + longest, end))
        calls = [
            results.call_of(range(each, each + plan.sweeps), batches.work.chunk) for each in sweeps[:: plan.sweeps]
        ]
        for batch in order:
            if results.swept[batch].min() <= first:  # A run may be resumed in the middle of a turn.
                yield Leg(batch, sweeps, calls)


def _outputs(batches: Batches, results: Results, end: int) -> Generator[tuple[Leg, LegOutput], None, None]:
    """The legs' outputs in a fixed order, whichever thread ends first. The caller must record each at once."""
    plan = batches.plan
    window = _legs_under_way(plan)
    legs: deque[Leg] = deque()
    started: deque[Future[LegOutput | None]] = deque()

    def read_oldest() -> tuple[Leg, LegOutput]:
        leg = legs.popleft()
        # A future with a name here would form a cycle with its error's traceback, and keep the arrays.
        return leg, batches.read(leg, results.state, started.popleft().result())

    with one_blas_thread() if plan.workers > 1 else nullcontext(), ThreadPoolExecutor(plan.workers) as pool:
        for leg in _legs(batches, results, end):
            if len(legs) == window:
                yield read_oldest()
            legs.append(leg)
            started.append(pool.submit(batches.start, leg, results.state))
        while legs:
            yield read_oldest()


def _legs_under_way(plan: Plan) -> int:
    """How many legs may have started and not yet been read."""
    if jax.process_count() > 1:  # Reading is an exchange between the processes, and all must make theirs in one order.
        return 1
    if plan.workers == 1:  # A batch that follows itself finds its state on the device.
        return 2
    # Otherwise a batch starts from the state on the host, so its last leg must have been read.
    return min(len(plan.batches()), 2 * plan.workers)
