"""Reading the size distributions of a run."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from bondgraph._errors import ModelError, ModelWarning, listing, nearest
from bondgraph._graph.structure import Structure, Traced
from bondgraph._language.signals import Value
from bondgraph._language.statements import Reading
from bondgraph._numeric.calls import Array
from bondgraph._simulation.record import Record
from bondgraph._units import number

if TYPE_CHECKING:
    import pandas as pd


def holders(structure: Structure) -> dict[str, Traced]:
    """By the name of the component that the population is a part of."""
    return {each.owner.rpartition(".")[0]: each for each in structure.traced}


def holder_of(structure: Structure, name: Any) -> str | None:
    """The component whose number density that is, if it is one."""
    holder, _, variable = structure.spelt(name).rpartition(".")
    return holder if variable == "number_density" and holder in holders(structure) else None


def distribution_at(record: Record, name: Any, at: Value) -> Any:
    structure, times = record.program.structure, record.times
    known = holders(structure)
    if name is None and len(known) != 1:
        advice = f"Name one of {listing(known, 'or')}." if known else "A Crystallizer would have one."
        raise ModelError(f"'{structure.name}' has {len(known) or 'no'} size distributions. {advice}")
    name = next(iter(known)) if name is None else structure.spelt(name)
    if name not in known:
        raise ModelError(f"'{name}' has no size distribution. {nearest(name, known)}")
    if not len(times):
        raise ModelError("That run has no outputs.")
    time = times[-1] if at is None else number(at, "s", "The time of a distribution")
    row = int(np.argmin(np.abs(times - time)))
    if abs(times[row] - time) > 1e-9 * times[-1]:
        raise ModelError(
            f"The run has no output at {time:g} s; the nearest is at {times[row]:.10g} s. Put that time among those "
            "given to simulate."
        )
    present = record.program.reader(known[name].variables)(record.point(row))
    return _read(record, name, float(times[row]), present)


def density_table(record: Record, name: str) -> pd.DataFrame:
    """A row per output, on the sizes of the last. Only the last warns of crystals beyond them."""
    import pandas as pd

    sizes = distribution_at(record, name, None).sizes
    if isinstance(sizes, tuple):
        raise ModelError(f"'{name}' has two size coordinates, so it has no profile. Read its distribution instead.")
    present = record.values(holders(record.program.structure)[name].variables)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        rows = [_read(record, name, time, values)(sizes) for time, values in zip(record.times.tolist(), present)]
    return pd.DataFrame(rows, index=pd.Index(record.times.copy(), name="time"), columns=pd.Index(sizes, name="size"))


def _read(record: Record, name: str, time: float, present: Array) -> Any:
    traced = holders(record.program.structure)[name]
    past = [record.traces[traced.owner].until(time)] if traced.keep else []
    return traced.reader(Reading(name, time, np.vstack((*past, present))))
