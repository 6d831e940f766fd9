"""A job packed for other processes, which each unpack it once."""

from __future__ import annotations

import contextlib
import functools
import io
import os
import pickle
import sys
import threading
import types
import uuid
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from bondgraph._batch.attempts import Attempt, Job, attempt
from bondgraph._errors import Error
from bondgraph._simulation.progress import Progress

_KEPT = 4
_PACKING = threading.Lock()
# A compiled plant computes in buffers of its own, and a run redirects warnings and stderr: threads must take turns.
_TURN = threading.RLock()
_unpacked: dict[str, Job] = {}
_lent: dict[str, Job | None] = {}


class _Role(threading.local):
    working = False


_ROLE = _Role()


class Parcel(NamedTuple):
    key: str
    versions: str
    content: bytes


def pack(job: Job) -> Parcel:
    """The user's own classes and functions travel as code, so that no worker imports or runs a file of the user's."""
    import cloudpickle

    def reducer_override(self: Any, thing: Any) -> Any:
        if isinstance(thing, type | types.FunctionType | types.ModuleType):
            name = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__
            if name not in seen:
                seen.add(name)
                if (module := sys.modules.get(name)) and _is_users(module):
                    cloudpickle.register_pickle_by_value(module)
                    registered.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.Pickler.reducer_override(self, thing)

    with _PACKING, contextlib.ExitStack() as registered, io.BytesIO() as content:
        seen = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
        type("Packer", (cloudpickle.Pickler,), {"reducer_override": reducer_override})(content).dump(job)
        return Parcel(uuid.uuid4().hex, _versions(), content.getvalue())


def _is_users(module: types.ModuleType) -> bool:
    """Whether it is Python source that is neither installed nor part of Python."""
    package, file = module.__name__.partition(".")[0], PurePath(getattr(module, "__file__", None) or "")
    if package == "bondgraph" or package in sys.stdlib_module_names:
        return False
    return file.suffix.lower() == ".py" and not {"site-packages", "dist-packages"} & set(file.parts)


@functools.cache
def _versions() -> str:
    from importlib import metadata

    try:
        release = metadata.version("bondgraph-process")
    except metadata.PackageNotFoundError:
        release = "from source"
    return f"bondgraph {release} on Python {sys.version_info.major}.{sys.version_info.minor}"


def unpack(parcel: Parcel) -> Job:
    if parcel.key not in _unpacked:
        if parcel.versions != _versions():
            raise Error(f"a worker has {_versions()}, and this program has {parcel.versions}")
        _unpacked[parcel.key] = pickle.loads(parcel.content)
        if len(_unpacked) > _KEPT:
            del _unpacked[next(iter(_unpacked))]
    return _unpacked[parcel.key]


@contextlib.contextmanager
def lent(parcel: Parcel, job: Job) -> Iterator[None]:
    """Threads of this process get the job itself: unpacking it here would write over the user's classes."""
    _lent[parcel.key] = job
    try:
        yield
    finally:
        _lent[parcel.key] = None
        with _TURN:  # lets a run that is under way in a thread come to its end
            pass


def work(parcel: Parcel, cases: Sequence[Any]) -> list[Attempt]:
    """What a worker is asked to do."""
    attempts = []
    with _TURN, Progress("", 1, shown=False):
        before, _ROLE.working = _ROLE.working, True
        try:
            for case in cases:
                if (job := _lent[parcel.key] if parcel.key in _lent else unpack(parcel)) is None:
                    raise Error("its runs were called off")
                attempts.append(attempt(job, case))
        finally:
            _ROLE.working = before
    return attempts


def is_worker() -> bool:
    return _ROLE.working


def _after_fork() -> None:
    """A forked worker may outlive the jobs that were lent, and the thread whose turn it was."""
    global _TURN
    _TURN = threading.RLock()
    _lent.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
