"""A local worker process, and the pipe to it.

It is a fresh interpreter on every platform. Unlike one of `multiprocessing`, it never imports the user's script, and
its death costs only the run that it had.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from typing import IO, Any

from bondgraph._batch.attempts import Attempt
from bondgraph._batch.parcels import Parcel, unpack, work
from bondgraph._errors import Error, SolverError

_BOOT = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_GREETING = b"bondgraph worker\n"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_BROKEN = (OSError, EOFError, pickle.UnpicklingError)


class Worker:
    """One thread talks to it and closes it. Any thread may kill it."""

    def __init__(self) -> None:
        if getattr(sys, "frozen", False) or "python" not in os.path.basename(sys.executable or "").lower():
            raise Error("this program has no Python interpreter to start")
        # In a group of its own it does not get the terminal's Ctrl-C, which is for the program to answer.
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", _BOOT, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ONE_THREAD | dict(os.environ),
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def load(self, parcel: Parcel) -> None:
        try:
            while (line := self._process.stdout.readline()) and not line.endswith(_GREETING):
                pass  # whatever Python printed as it started
            complaint = self._ask(parcel)
        except _BROKEN:
            complaint = f"a worker {self._end()} as it started"
        if complaint:
            raise Error(complaint)

    def run(self, case: Any) -> Attempt:
        try:
            outcome: Attempt = self._ask(case)
        except _BROKEN:
            return Attempt(error=f"The process of this run {self._end()}.", kind=SolverError)
        return outcome

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        self.kill()
        with contextlib.suppress(OSError), self._process:
            pass
        self._process.wait()

    def _ask(self, message: Any) -> Any:
        _send(message, self._process.stdin)
        return pickle.load(self._process.stdout)

    def _end(self) -> str:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        self.kill()
        code = self._process.wait()
        return f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"


def _send(message: Any, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def serve() -> None:
    """The life of a worker. What a run prints goes to standard error, and so stays out of the pipe."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    cases: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        """When the program is gone the worker goes too, even in the middle of a run."""
        with contextlib.suppress(Exception):
            while True:
                cases.put(pickle.load(requests))
        os._exit(0)

    code = 1
    try:
        answers.write(_GREETING)
        answers.flush()
        parcel = pickle.load(requests)
        try:
            unpack(parcel)
        except Exception as error:
            _send(f"a worker could not load the model ({type(error).__name__}: {error})", answers)
            return
        _send(None, answers)
        threading.Thread(target=listen, daemon=True).start()
        while True:
            _send(work(parcel, [cases.get()])[0], answers)
    except SystemExit as error:
        code = error.code if isinstance(error.code, int) else code
    finally:
        os._exit(code)
