"""Run one function on many tables, so that the compiled calls that it makes for them go to the device as one.

A fit is NumPy around compiled calls, and how many it makes depends on its table, so `vmap` cannot trace it. Here each
table has a thread, which stops at every call. Once all have stopped, the calls that are alike run as one batch, and
their threads go on. Only one thread runs at a time, so the order of the work is always the same.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar, copy_context
from copy import copy
from functools import partial
from itertools import chain, islice
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Request(NamedTuple):
    """A call at which a table has stopped."""

    kind: Hashable
    """Calls of one kind can run as a batch."""
    arguments: Any


class _Finished(NamedTuple):
    result: Any
    error: BaseException | None = None


class _Abandoned(BaseException):
    """Unwinds a waiting thread, once nobody is left to answer it."""


class Seat:
    """One table's thread."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._stops: SimpleQueue[list[Request] | _Finished] = SimpleQueue()
        threading.Thread(target=copy_context().run, args=(self._run, work), daemon=True).start()

    def ask(self, requests: list[Request]) -> list[Any]:
        """Wait, in the table's own thread, for the results of one or more calls of one kind."""
        self._stops.put(requests)
        return self._wait()

    def resume(self, answer: Any) -> list[Request] | _Finished:
        """Let the thread run until it next stops. An answer that is an error is raised there."""
        self._answers.put(answer)
        return self._stops.get()

    def abandon(self) -> None:
        self._answers.put(_Abandoned())

    def _wait(self) -> Any:
        answer = self._answers.get()
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def _run(self, work: Callable[[], Any]) -> None:
        own_seat.set(self)
        try:
            self._wait()
            self._stops.put(_Finished(work()))
        except _Abandoned:
            pass
        except BaseException as error:
            self._stops.put(_Finished(None, error))


own_seat: ContextVar[Seat | None] = ContextVar("own_seat", default=None)
"""The seat of the running thread, if it is in lockstep."""


def in_lockstep(
    function: Callable[[Item], Result], items: Sequence[Item], run_batch: Callable[[list[Request]], list[Any]]
) -> list[Result]:
    """Each item's result. `run_batch` answers some requests of one kind."""
    seats = []
    try:
        for item in items:
            seats.append(Seat(partial(function, item)))
        stops = {seat: _checked(seat.resume(None)) for seat in seats}
        # The kind that was first asked for comes earliest in a fit. Serving it first lets the slow tables catch up.
        ranks: dict[Hashable, int] = {}
        while waiting := {seat: stop for seat, stop in stops.items() if isinstance(stop, list)}:
            own_ranks = {seat: ranks.setdefault(own[0].kind, len(ranks)) for seat, own in waiting.items()}
            earliest = min(own_ranks.values())
            served = [seat for seat in waiting if own_ranks[seat] == earliest]
            answers = _answers([waiting[seat] for seat in served], run_batch)
            for seat, answer in zip(served, answers, strict=True):
                stops[seat] = _checked(seat.resume(answer))
        return [stop.result for stop in stops.values() if isinstance(stop, _Finished)]
    finally:
        for seat in seats:
            seat.abandon()


def _answers(by_seat: list[list[Request]], run_batch: Callable[[list[Request]], list[Any]]) -> list[Any]:
    """Each seat's results. If the batch fails, each gets the error, as it would have alone."""
    try:
        results = iter(run_batch(list(chain(*by_seat))))
    except Exception as error:
        return [copy(error) for _ in by_seat]
    return [list(islice(results, len(own))) for own in by_seat]


def _checked(stop: list[Request] | _Finished) -> list[Request] | _Finished:
    if isinstance(stop, _Finished) and stop.error is not None:
        raise stop.error
    return stop
