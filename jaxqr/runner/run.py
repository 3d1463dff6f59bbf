"""Drive a job's batches from the first sweep to the last."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from math import ceil, prod
from typing import NamedTuple

import jax
import numpy as np

from jaxqr.errors import SamplingError
from jaxqr.panel import Panel
from jaxqr.runner import devices
from jaxqr.runner.batches import Batch, Batches, halved_after
from jaxqr.runner.blas import one_blas_thread
from jaxqr.runner.checkpoint import Checkpoint, fingerprint
from jaxqr.runner.plan import Plan, check_results_fit, effect_stride, make_plan
from jaxqr.runner.progress import progress_bar
from jaxqr.runner.results import Results
from jaxqr.runner.sampler import CallOutput, Sampler, Schedule
from jaxqr.runner.settings import Length, Settings
from jaxqr.support.files import PathLike


class Extension(NamedTuple):
    """How a run chooses its own length."""

    rule: str
    """Its name, so that a checkpoint made under another is refused."""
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

    With an `extension`, the run goes on for as long as that asks, up to `max_draws`. If the sampler has to compile,
    `meanwhile` is given results that are all zeros, whose shapes tell what else will.
    """
    work = sampler.workload(panels[0], settings)
    check_results_fit(work, len(panels), settings)
    plan = make_plan(work, len(panels), settings, sections)
    seeds = np.stack([np.random.SeedSequence([each, settings.seed]).generate_state(plan.lanes[1]) for each in streams])
    job = (
        fingerprint(panels, seeds, sampler, settings, extension and extension.rule)
        if checkpoint or jax.process_count() > 1
        else ""
    )
    saver = Checkpoint(checkpoint, job) if checkpoint else None
    plan = saver.resume_plan(plan) if saver else plan

    with progress_bar(progress) as bar:
        devices.check_processes_agree(hashlib.sha256(f"{job} {plan}".encode()).digest())
        batches = Batches(panels, seeds, sampler, settings, plan)
        if not batches.advance.is_ready:
            blank = Results.blank(batches.advance.out_info, (1, 1, 1))
            blank.make_room(Length(0, 1), 1, 1)
            meanwhile(blank)
        while not (saver and saver.saved) and (smaller := _smaller_plan(batches, settings, sections)):
            batches = Batches(panels, seeds, sampler, settings, plan := smaller)
        results = Results.blank(batches.advance.out_info, plan.lanes)
        results = saver.resume(results) if saver else results
        devices.check_processes_agree(results.calls.to_bytes(8))
        bar.desc = "sampling"
        bar.n = results.calls
        bar.initial = results.calls
        bar.last_print_n = results.calls
        bar.unpause()

        length = Length(settings.warmup, settings.draws)
        length = Length(results.warmup, results.draws) if results.draws else _rounded(length, settings, plan)
        while True:
            if length != (results.warmup, results.draws):
                results.make_room(length, effect_stride(work, len(panels), settings, length.draws), settings.thin)
            bar.total = ceil(sum(length) / plan.sweeps) * len(plan.batches())
            for batch, first, output in _calls(batches, results, bar.total):
                _check_finite(output, first, sampler, work.quantiles[batch[2]])
                results.record(batch, first, output, settings)
                bar.update()
                if saver:
                    saver.save(results, plan, now=results.calls == bar.total)
            if not extension or length.draws >= settings.max_draws or not (wanted := extension.next_length(results)):
                return results
            length = _rounded(wanted, settings, plan)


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


def _calls(batches: Batches, results: Results, last: int) -> Iterator[tuple[Batch, int, CallOutput]]:
    """The calls' results in a fixed order, whichever thread ends first. The caller must record each at once."""
    plan = batches.plan
    order = batches.plan.batches()
    pending: deque[tuple[Batch, int, Future[CallOutput]]] = deque()
    # At most `window` calls are under way. A batch's next call comes len(order) calls later and starts from the state
    # that this one leaves, so a window no longer than that ensures that the state has been recorded.
    window = min(len(order), 2 * plan.workers) if plan.workers > 1 else 1
    with one_blas_thread() if plan.workers > 1 else nullcontext(), ThreadPoolExecutor(plan.workers) as pool:
        for call in range(results.calls, last + window):
            if pending and (len(pending) == window or call >= last):
                # A future with a name here would form a cycle with its error's traceback, and keep the arrays.
                batch, first = pending[0][:2]
                yield batch, first, pending.popleft()[2].result()
            if call < last:
                batch = order[call % len(order)]
                first = call // len(order) * plan.sweeps
                schedule = Schedule(first // batches.work.chunk, results.warmup, results.counted(first, plan.sweeps))
                pending.append((batch, first, pool.submit(batches.run, batch, results.state, schedule)))


def _check_finite(output: CallOutput, first: int, sampler: Sampler, quantiles: tuple[float, ...]) -> None:
    for values in jax.tree.leaves((output.state, output.trace)):
        if not np.isfinite(values).all():
            lane = np.argwhere(~np.isfinite(values))[0, 2]
            sweeps = first + output.trace[0].shape[3]
            chain, remedy = sampler.explain_failure(quantiles[lane] if quantiles else None)
            raise SamplingError(
                f"{chain} drew a non-finite value within {sweeps} sweeps. Try {remedy}; and check that a count's "
                "offset is on the log scale."
            )
