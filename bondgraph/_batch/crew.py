"""Local workers that take cases from one queue."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Sequence
from typing import Any

from bondgraph._batch.attempts import Attempt, Job
from bondgraph._batch.parcels import Parcel, pack
from bondgraph._batch.worker import Worker


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Crew:
    """Each worker has a thread here, which hands it one case at a time and replaces it if it dies.

    `ready` tells whether any has loaded the job, and `obstacle` why one could not.
    """

    def __init__(self, job: Job, cases: Sequence[Any], waiting: deque[int], done: dict[int, Attempt]) -> None:
        self._job, self._cases, self._waiting, self._done = job, cases, waiting, done
        self._parcel: Parcel | None = None
        self._threads: list[threading.Thread] = []
        self._workers: list[Worker] = []
        self._lock, self._dismissed = threading.Lock(), False
        self.ready = False
        self.obstacle: str | None = None
        self.changed = threading.Event()

    @property
    def size(self) -> int:
        return len(self._threads)

    @property
    def active(self) -> bool:
        return any(each.is_alive() for each in self._threads)

    def grow(self, size: int) -> None:
        try:
            while len(self._threads) < size and self.obstacle is None:
                self._parcel = self._parcel or pack(self._job)
                thread = threading.Thread(target=self._tend, args=(self._parcel,), daemon=True)
                thread.start()
                self._threads.append(thread)
        except Exception as error:  # pickling runs the user's code, and so may raise anything
            self.obstacle = f"{type(error).__name__}: {error}"

    def dismiss(self) -> None:
        with self._lock:
            self._dismissed = True
        for worker in self._workers:
            worker.kill()
        for thread in self._threads:
            thread.join(5)

    def _tend(self, parcel: Parcel) -> None:
        try:
            while self._waiting and (worker := self._hire()):
                try:
                    worker.load(parcel)
                    self.ready = True
                    self._feed(worker)
                finally:
                    worker.close()
        except Exception as error:
            self.obstacle = str(error)

    def _hire(self) -> Worker | None:
        with self._lock:
            if self._dismissed:
                return None
            self._workers.append(Worker())
            return self._workers[-1]

    def _feed(self, worker: Worker) -> None:
        while worker.alive and (number := take(self._waiting)) is not None:
            try:
                outcome = worker.run(self._cases[number])
            except Exception:
                self._waiting.appendleft(number)
                raise
            if self._dismissed:
                return
            self._done[number] = outcome
            if not self._waiting:
                self.changed.set()


def take(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
