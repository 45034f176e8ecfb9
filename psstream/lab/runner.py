"""Runs a function over independent cases, in local processes or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar
from uuid import uuid4

from psstream.mrd.signals import notes_of, termination_as_interrupt
from psstream.recon.machine import thread_count
from psstream.recon.threads import limit_blas

Case = TypeVar("Case")
Result = TypeVar("Result")

_THREADS = "PSSTREAM_THREADS"
_TIDYING_SECONDS = 30
_CONNECT_SECONDS = 10
_SECONDS_WITHOUT_WORKERS = 300
"""Long enough for a batch system to replace a cluster's workers."""


@dataclass(frozen=True)
class Outcome(Generic[Case, Result]):
    """How one case ended: with a result, or with an error."""

    case: Case
    result: Result | None = None
    error: str | None = None


def run_cases(
    function: Callable[[Case], Result],
    cases: Iterable[Case],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Outcome[Case, Result]]:
    """Yield one outcome for each case, as they finish. A case that fails does not stop the others.

    Parameters
    ----------
    function, cases
        Both must pickle. A case whose worker dies is run again, so that must be safe.
    workers
        Local processes, which share out the cores; by default one a core. A single one is this process.
    scheduler
        The address of a Dask scheduler to use instead. Its workers need psstream installed.
    """
    waiting = list(cases)
    if workers is not None and workers < 1:
        raise ValueError(f"there must be at least one worker, not {workers}")
    if scheduler and workers:
        raise ValueError("a scheduler brings its own workers; give one or the other")
    if scheduler:
        return _on_cluster(function, waiting, scheduler)
    workers = min(workers or thread_count(), len(waiting))
    if workers <= 1:
        return (Outcome(case, *_attempt(function, case)) for case in waiting)
    return _in_processes(function, waiting, workers)


def _attempt(function: Callable[[Case], Result], case: Case) -> tuple[Result | None, str | None]:
    try:
        return function(case), None
    except (ValueError, OSError, RuntimeError) as error:
        return None, "\n".join([str(error) or type(error).__name__, *notes_of(error)])
    except Exception as error:
        return None, "\n".join([f"{type(error).__name__}: {error}", *notes_of(error)])


def _attempt_in_worker(function: Callable[[Case], Result], case: Case) -> tuple[Result | None, str | None]:
    """Let a case that is terminated put its files in order, and say so, before the process ends."""
    try:
        with termination_as_interrupt():
            return _attempt(function, case)
    except KeyboardInterrupt as interrupt:
        try:
            sys.stderr.writelines(f"{note}\n" for note in notes_of(interrupt))
        finally:
            os._exit(1)


def _limit_threads(threads: int) -> None:
    os.environ[_THREADS] = str(threads)
    limit_blas()


def _start_worker(threads: int, identifier: Any) -> None:
    identifier.value = os.getpid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and ends its workers
    _limit_threads(threads)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(_TIDYING_SECONDS)
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


class _Worker:
    """A pool of one process: when a shared pool breaks, it does not say which case broke it."""

    def __init__(self, threads: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._identifier = context.RawValue("q", 0)
        self.pool = ProcessPoolExecutor(1, context, _start_worker, (threads, self._identifier))

    def stop(self, busy: bool = False) -> None:
        for child in multiprocessing.active_children():
            if busy and child.pid == self._identifier.value:
                child.terminate()
        self.pool.shutdown(cancel_futures=True)


def _in_processes(
    function: Callable[[Case], Result], cases: list[Case], n_workers: int
) -> Iterator[Outcome[Case, Result]]:
    threads = max(1, thread_count() // n_workers)
    waiting = deque((case, False) for case in cases)
    idle = [_Worker(threads) for _ in range(n_workers)]
    running: dict[Future, tuple[_Worker, Case, bool]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                worker, (case, again) = idle.pop(), waiting.popleft()
                try:
                    future = worker.pool.submit(_attempt_in_worker, function, case)
                except BrokenProcessPool as error:  # it died between two cases
                    future = Future()
                    future.set_exception(error)
                running[future] = worker, case, again
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                worker, case, again = running.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    worker.stop()
                    idle.append(_Worker(threads))
                    if again:
                        yield Outcome(
                            case, error="its process died twice; if memory ran out, use fewer workers"
                        )
                    else:
                        waiting.append((case, True))
                else:
                    idle.append(worker)
                    yield Outcome(case, *future.result())
    finally:
        for worker, _, _ in running.values():
            worker.stop(busy=True)
        for worker in idle:
            worker.stop()


def _attempt_on_cluster(
    function: Callable[[Case], Result], case: Case, slots: dict[str, int]
) -> tuple[Result | None, str | None]:
    from distributed import get_worker

    if _THREADS not in os.environ:
        worker = get_worker()
        _limit_threads(max(1, thread_count() // slots.get(worker.ip, worker.state.nthreads)))
    return _attempt(function, case)


def _on_cluster(
    function: Callable[[Case], Result], cases: list[Case], address: str
) -> Iterator[Outcome[Case, Result]]:
    try:
        import distributed
    except ImportError:
        raise RuntimeError("a scheduler needs Dask: install psstream with its `cluster` extra") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {address}: {error}") from None
    waiting = deque(cases)
    running: dict[distributed.Future, Case] = {}
    staffed = time.monotonic()
    with client:
        while waiting or running:
            slots: Counter[str] = Counter()
            try:
                for worker, threads in client.nthreads().items():
                    slots[distributed.comm.get_address_host(worker)] += threads
            except Exception as error:
                raise RuntimeError(f"the scheduler at {address} no longer answers") from error
            if slots:
                staffed = time.monotonic()
            elif time.monotonic() - staffed > _SECONDS_WITHOUT_WORKERS:
                raise RuntimeError(f"the scheduler at {address} has no workers")
            # Cases can hold images, so the scheduler gets only enough of them to keep its workers busy.
            while waiting and len(running) <= 2 * slots.total():
                case = waiting.popleft()
                task = partial(_attempt_on_cluster, function, case, slots)
                running[client.submit(task, key=f"psstream-{uuid4().hex}")] = case
            time.sleep(0.1)
            for future in [future for future in running if future.done()]:
                case = running.pop(future)
                try:
                    outcome = Outcome(case, *future.result())
                except Exception as error:
                    outcome = Outcome(case, error=f"the cluster could not run it: {error!r}")
                future.release()
                yield outcome
