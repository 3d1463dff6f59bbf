"""Drive a job's batches from the first sweep to the last."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from math import ceil

import jax
import numpy as np

from jaxqr.errors import SamplingError
from jaxqr.files import PathLike
from jaxqr.panel import Panel
from jaxqr.runner import devices
from jaxqr.runner.batches import Batch, Batches
from jaxqr.runner.chains import AnyModel, CallOutput, JointTrace
from jaxqr.runner.checkpoint import Checkpoint, fingerprint
from jaxqr.runner.plan import Plan, check_results_fit, effect_stride, make_plan
from jaxqr.runner.progress import progress_bar
from jaxqr.runner.results import Results
from jaxqr.runner.settings import Settings
from jaxqr.runner.workload import Workload


def run(
    panels: Sequence[Panel],
    streams: Sequence[int],
    model: AnyModel,
    settings: Settings,
    *,
    sections: int,
    shortfall: Callable[[Results], float],
    progress: bool | None,
    checkpoint: PathLike | None,
) -> Results:
    """Sample panels of one shape. Panels of equal `streams` get the same random numbers.

    Under `target_ess`, `shortfall` says by what factor the draws so far are too few.
    """
    work = Workload.of(model, panels[0], settings)
    check_results_fit(work, len(panels), settings)
    plan = make_plan(work, len(panels), settings, sections)
    seeds = np.stack([np.random.SeedSequence([each, settings.seed]).generate_state(plan.lanes[1]) for each in streams])
    job = fingerprint(panels, seeds, model, settings) if checkpoint or jax.process_count() > 1 else ""
    saver = Checkpoint(checkpoint, job) if checkpoint else None
    plan = saver.resume_plan(plan) if saver else plan

    with progress_bar(progress) as bar:
        devices.check_processes_agree(hashlib.sha256(f"{job} {plan}".encode()).digest())
        batches = Batches(panels, seeds, model, settings, plan)
        results = Results.blank(batches.advance.out_info, plan.lanes)
        results = saver.resume(results) if saver else results
        devices.check_processes_agree(results.calls.to_bytes(8))
        bar.desc, bar.n, bar.initial, bar.last_print_n = "sampling", results.calls, results.calls, results.calls
        bar.unpause()

        draws = results.draws or _rounded(settings.draws, settings, plan)
        while True:
            if draws > results.draws:
                results.make_room(draws, effect_stride(work, len(panels), settings, draws), settings.thin)
            bar.total = ceil((settings.warmup + draws) / plan.sweeps) * len(plan.batches())
            for batch, first, output in _calls(batches, results, settings, bar.total):
                _check_finite(output, batch, first, settings)
                results.record(batch, first, output, settings)
                bar.update()
                if saver:
                    saver.save(results, plan, now=results.calls == bar.total)
            if not settings.target_ess or draws >= settings.max_draws or (factor := shortfall(results)) <= 1:
                return results
            draws = _rounded(ceil(draws * min(1.2 * factor, 4)), settings, plan)


def _rounded(draws: int, settings: Settings, plan: Plan) -> int:
    """Under `target_ess`, round the draws up to the end of a call.

    The run may then be extended from its last state, and the sweeps between its last draw and that state would be lost.
    """
    if not settings.target_ess:
        return draws
    return min(draws + -(settings.warmup + draws) % plan.sweeps, settings.max_draws)


def _calls(
    batches: Batches, results: Results, settings: Settings, last: int
) -> Iterator[tuple[Batch, int, CallOutput]]:
    """The calls' results in a fixed order, whichever thread ends first. The caller must record each at once."""
    plan, order = batches.plan, batches.plan.batches()
    pending: deque[tuple[Batch, int, Future[CallOutput]]] = deque()
    # At most `window` calls are under way. A batch's next call comes len(order) calls later and starts from the state
    # that this one leaves, so a window no longer than that ensures that the state has been recorded.
    window = min(len(order), 2 * plan.workers) if plan.workers > 1 else 1
    with ThreadPoolExecutor(plan.workers) as pool:
        for call in range(results.calls, last + window):
            if pending and (len(pending) == window or call >= last):
                batch, first, future = pending.popleft()
                yield batch, first, future.result()
            if call < last:
                batch, first = order[call % len(order)], call // len(order) * plan.sweeps
                counted = results.counted(first, plan.sweeps, settings)
                pending.append((batch, first, pool.submit(batches.run, batch, results.state, first, counted)))


def _check_finite(output: CallOutput, batch: Batch, first: int, settings: Settings) -> None:
    for values in jax.tree.leaves((output.state, output.trace)):
        if not np.isfinite(values).all():
            sweeps = first + output.trace[0].shape[3]
            if isinstance(output.trace, JointTrace):
                chain, remedy = "A joint chain", "fewer terms or random effects"
            else:
                level = settings.quantiles[batch[2].start + np.argwhere(~np.isfinite(values))[0, 2]]
                chain = f"A chain at quantile {level:g}"
                remedy = (
                    'prior="normal" (it is proper, and standardises the columns), a less extreme quantile, '
                    "or fewer terms"
                )
            raise SamplingError(
                f"{chain} drew a non-finite value within {sweeps} sweeps. Try {remedy}; and check that the offset is "
                "on the log scale."
            )
