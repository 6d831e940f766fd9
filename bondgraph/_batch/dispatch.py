"""Running a job on many cases. Where a case runs never bears on its outcome, nor on its place in the list."""

from __future__ import annotations

import multiprocessing
import numbers
import queue
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any

from bondgraph._batch.attempts import NOT_RUN, Attempt, Job, attempt, repeat_warnings
from bondgraph._batch.crew import Crew, cores, take
from bondgraph._batch.parcels import is_worker, lent, pack, work
from bondgraph._errors import Interrupted, ModelError, warn
from bondgraph._numeric.interrupts import interruptible
from bondgraph._simulation.progress import Progress

START_SECONDS = 2.0  # about what a worker takes to start, and so the least work that is worth one
_POLL_SECONDS = 0.1
_FEWEST_TASKS, _MOST_TASKS = 64, 1024
_MOST_SENT = 2**26  # bytes: each task carries the parcel, since an executor does not tell which worker will get it


def run_all(
    name: str,
    job: Job,
    cases: Sequence[Any],
    *,
    executor: Executor | None,
    workers: int | None,
    so_far: Callable[[list[Attempt]], Any] | None = None,
) -> list[Attempt]:
    """An attempt for each case. After Ctrl-C, the `result` of the `Interrupted` is what `so_far` makes of them."""
    executor = _checked(executor, workers)
    batch = _Batch(name, job, cases)
    try:
        with interruptible(), batch.progress:
            if workers == 1 or is_worker():
                batch.run_here()
            elif executor is not None:
                batch.run_on(executor)
            elif workers is None and multiprocessing.parent_process():
                batch.run_here()  # the user's own pool has the cores
            else:
                batch.run_locally(workers or cores(), at_once=workers is not None)
    except KeyboardInterrupt:
        interrupted = Interrupted(f"Stopped with {len(batch.done)} of {len(cases)} done.")
        interrupted.result = so_far and so_far(batch.attempts())
        raise interrupted from None
    repeat_warnings(batch.attempts())
    return batch.attempts()


def _checked(executor: Any, workers: Any) -> Any:
    if workers is not None and (not isinstance(workers, numbers.Integral) or workers < 1):
        raise ModelError(f"workers must be a whole number of 1 or more, not {workers!r:.60}.")
    if executor is None:
        return None
    if workers is not None:
        raise ModelError("Give either 'executor' or 'workers': an executor has its own workers.")
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ModelError(
            f"'executor' takes a concurrent.futures executor or a Dask client, not {executor!r:.60}. "
            "A number of local processes goes in 'workers'."
        )
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


class _Batch:
    def __init__(self, name: str, job: Job, cases: Sequence[Any]) -> None:
        self._job, self._cases = job, cases
        self._waiting = deque(range(len(cases)))
        self.done: dict[int, Attempt] = {}
        self.progress = Progress(name, len(cases))

    def attempts(self) -> list[Attempt]:
        return [self.done.get(number, NOT_RUN) for number in range(len(self._cases))]

    def run_here(self, until: Callable[[], bool] = bool) -> None:
        while not until() and (number := take(self._waiting)) is not None:
            with interruptible():  # a run that Ctrl-C cut short must not count as a failed one
                outcome = attempt(self._job, self._cases[number])
            self.done[number] = outcome
            self.progress.update(len(self.done))

    def run_locally(self, most: int, *, at_once: bool) -> None:
        """Unless workers are wanted `at_once`, this process begins, and hands over if the work proves long."""
        crew, began = Crew(self._job, self._cases, self._waiting, self.done), time.monotonic()

        def reinforce() -> None:
            if most > 1 and (spent := time.monotonic() - began) >= START_SECONDS:
                left = len(self._waiting) * spent / max(len(self.done), 1)
                crew.grow(min(most, len(self._waiting), int(left / START_SECONDS)))

        try:
            if at_once:
                crew.grow(min(most, len(self._waiting)))
            else:
                self.progress.on_update = reinforce
                # Work that merits only one worker merits this process as well.
                self.run_here(until=lambda: crew.ready and crew.size > 1)
            while crew.active and len(self.done) < len(self._cases):
                crew.changed.wait(_POLL_SECONDS)
                crew.changed.clear()
                self.progress.update(len(self.done))
        finally:
            self.progress.on_update = None
            crew.dismiss()
        if self._waiting and at_once:
            warn(f"The runs go on in this process, since they cannot be sent to others: {crew.obstacle}.")
        self.run_here()

    def run_on(self, executor: Executor) -> None:
        """What the executor loses goes to local workers. They find the run that kills its process, if there is one."""
        try:
            parcel = pack(self._job)
        except Exception as error:
            warn(f"The runs go on in this process, since they cannot be sent to others: {_named(error)}.")
            self.run_here()
            return
        count = len(self._cases)
        size = -(-count // min(max(_MOST_SENT // len(parcel.content), _FEWEST_TASKS), _MOST_TASKS))
        tasks: dict[Future[list[Attempt]], range] = {}
        finished: queue.SimpleQueue[Future[list[Attempt]]] = queue.SimpleQueue()
        troubles = []
        with lent(parcel, self._job):
            try:
                for share in (range(count)[first : first + size] for first in range(0, count, size)):
                    try:
                        future = executor.submit(work, parcel, [self._cases[number] for number in share])
                    except Exception as error:
                        troubles.append(_named(error))
                        break
                    tasks[future] = share
                    future.add_done_callback(finished.put)
                while tasks:
                    self.progress.update(len(self.done))
                    try:
                        future = finished.get(timeout=_POLL_SECONDS)
                    except queue.Empty:
                        continue
                    share = tasks.pop(future)
                    if future.cancelled() or future.exception():
                        troubles.append("they were cancelled" if future.cancelled() else _named(future.exception()))
                    else:
                        self.done.update(zip(share, future.result()))
            finally:
                for future in tasks:
                    future.cancel()
        self._waiting = deque(number for number in range(count) if number not in self.done)
        if self._waiting:
            warn(f"The executor lost {len(self._waiting)} of {count} runs, which go on locally: {troubles[0]}.")
            self.run_locally(cores(), at_once=True)


def _named(error: BaseException | None) -> str:
    return f"{type(error).__name__}: {error}".rstrip(".")
