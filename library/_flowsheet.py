"""A blending tree as a matrix, and its conversion to and from a model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bondgraph import Component, DataError, Model, ModelError, Parameter, Sensor
from bondgraph._errors import listing, nearest, spelt_right
from bondgraph._io.samples import Channel, read_samples
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph.library._blend_layout import Layout, read_layout
from bondgraph.library._blending import BaseFeed, Blender
from bondgraph.library._boundaries import Drain
from bondgraph.library._fittings import Tee
from bondgraph.library._flowsheet_checks import Matrix, failed_checks, read_matrix
from bondgraph.library._media import WATER
from bondgraph.library._parcels import Contents, Steps, Tree
from bondgraph.library._plug_flow import PlugFlowPipe

if TYPE_CHECKING:
    import pandas as pd

ByBase = Mapping[str, Value] | Iterable[Value]

_PRODUCT = "blender"
_VOLUME = Parameter("m3", "dead volume", at_least=0)
_FLOW = Parameter("m3/s", "volume flow", at_least=0)
_DURATION = Parameter("s", "how long some flows ran", above=0)


class Flowsheet:
    """Bases that join in pre-blends, each a pipe with a dead volume, on their way to a blender (Barraud, 2006).

    `matrix` has a row for each pre-blend, upstream ones first, and then one for the product. Its columns are the
    bases, followed by the same. A row has the number of bases that it contains in its own column, and minus the
    number in each stream that it consumes. `volumes` are those of the pre-blends. `bases` and `preblends` name them.
    """

    @spelt_right
    def __init__(
        self,
        matrix: Any,
        volumes: Iterable[Value] = (),
        *,
        bases: Iterable[str] | None = None,
        preblends: Iterable[str] | None = None,
    ) -> None:
        self.matrix: Matrix = read_matrix(matrix)
        self._streams = streams = _stream_names(self.matrix, bases, preblends)
        count = len(streams) - len(self.matrix)
        self.bases, self.preblends = tuple(streams[:count]), tuple(streams[count:-1])
        if failed := failed_checks(self.matrix, streams):
            lines = [f"{check}: {'; '.join(places)}." for check, places in failed.items()]
            raise ModelError("\n  ".join(["The matrix describes no blending tree. It fails these checks:", *lines]))
        self.volumes: Array = _numbers(volumes, self.preblends, _VOLUME, "volume")
        self.matrix.flags.writeable = self.volumes.flags.writeable = False

        inputs = [np.flatnonzero(row < 0).tolist() for row in self.matrix]
        members = np.eye(len(streams), count)
        for stream, entering in enumerate(inputs, count):
            members[stream] = members[entering].sum(axis=0)
        self._tree = Tree(inputs, self.volumes, members)

    def __repr__(self) -> str:
        names = f"bases={list(self.bases)}, preblends={list(self.preblends)}"
        return f"Flowsheet({self.matrix.tolist()}, {self.volumes.tolist()}, {names})"

    @staticmethod
    def check(matrix: Any) -> dict[str, list[str]]:
        """The checks that a matrix fails, each with the rows or columns at fault. It is empty for a sound one."""
        read = read_matrix(matrix)
        return failed_checks(read, _stream_names(read, None, None))

    @property
    def paths(self) -> dict[str, list[str]]:
        """The pre-blends that each base crosses, in order."""
        members = self._tree.members[len(self.bases) : -1]
        return {base: [self.preblends[k] for k in np.flatnonzero(each)] for base, each in zip(self.bases, members.T)}

    @property
    def inputs(self) -> dict[str, list[str]]:
        """The streams that enter each pre-blend, and those that enter "blender"."""
        nodes = zip(self._streams[len(self.bases) :], self._tree.inputs)
        return {name: [self._streams[each] for each in entering] for name, entering in nodes}

    @classmethod
    @spelt_right
    def from_model(cls, model: Model, *, blender: str | None = None) -> Flowsheet:
        """The tree upstream of a model's `Blender`, which is named if there are several.

        Each `PlugFlowPipe` is a pre-blend. Tees, valves and pumps have no volume, and leave no trace.
        """
        return cls._from_layout(read_layout(model, blender))

    @classmethod
    def _from_layout(cls, layout: Layout) -> Flowsheet:
        return cls(layout.matrix, layout.volumes(), bases=layout.blender._bases, preblends=list(layout.pipes))

    @spelt_right
    def to_model(
        self,
        *,
        properties: Mapping[str, ByBase],
        flows: ByBase,
        history: Iterable[tuple[Value, ByBase]] = (),
        name: str = "blending",
    ) -> Model:
        """A `BaseFeed` per base, a `PlugFlowPipe` per pre-blend, "blender", "drain" and a sensor per property.

        Values by base are mappings, or lists in the order of `bases`. The pipes are filled at the steady `flows`, and
        then by each (duration, flows) of `history` in turn. The feeds keep the last of those flows.
        """
        if not isinstance(properties, Mapping):
            raise ModelError(f"properties takes a mapping from names to values by base, not {properties!r:.60}.")
        table = {key: _by_name(row, self.bases, f"'{key}'", spare=True) for key, row in properties.items()}
        rates = _numbers(flows, self.bases, _FLOW, "flow")
        contents = Contents(self._tree, rates)
        for each in history:
            if not isinstance(each, Sequence) or len(each) != 2:
                raise ModelError(f"history takes pairs of a duration and the flows by base, not {each!r:.60}.")
            rates = _numbers(each[1], self.bases, _FLOW, "flow")
            contents.advance(rates, _DURATION.checked(each[0], "A duration in history"))

        plant = Model(name)
        parts: list[Component] = [
            plant.add(base, BaseFeed(flow=rate)) for base, rate in zip(self.bases, rates.tolist())
        ]
        for label, held, rate in zip(self.preblends, contents.pipes, (self._tree.members @ rates)[len(parts) :]):
            parts.append(plant.add(label.replace(".", "_"), self._pipe(held, float(rate))))
        parts.append(blender := plant.add(_PRODUCT, Blender(properties=table)))
        for consumer, entering in zip(parts[len(self.bases) :], self._tree.inputs):
            for stream in entering:
                plant.connect(parts[stream], consumer)
        plant.connect(blender, plant.add("drain", Drain()))
        for key in table:
            plant.add(key, Sensor(blender.product[key]))
        return plant

    def _pipe(self, held: Steps, rate: float) -> Component:
        if not held.ends[-1]:
            return Tee()
        *front, back = (
            {base: share for base, share in zip(self.bases, each) if share} for each in held.values.tolist()
        )
        return PlugFlowPipe(
            volume=float(held.ends[-1]),
            concentration=back,
            layers=[{"volume": width, "concentration": each} for width, each in zip(held.widths.tolist(), front)],
            initial_flow=rate * WATER.density if rate else None,
        )

    def fractions(self, flows: pd.DataFrame) -> pd.DataFrame:
        """The share of each base in the product, from a log with the volume flow of each under its name.

        Flows are held between samples and across gaps, and the first are taken to have run for long. A row of zeros
        means that nothing flows.
        """
        import pandas as pd

        samples = read_samples(flows, dict.fromkeys(self.bases, Channel("m3/s", None, True)))
        table = pd.DataFrame(samples.values, pd.Index(samples.time, name="time")).ffill().bfill()
        rates = table.to_numpy(float)
        for row, column in np.argwhere(~(rates >= 0))[:1]:
            what = "no flow" if np.isnan(rates[row, column]) else f"a negative flow at {samples.time[row]:g} s"
            raise DataError(f"{samples.source} has {what} for '{self.bases[column]}'.")
        contents, found = Contents(self._tree, rates[0]), []
        for now, duration in zip(rates, np.diff(samples.time).tolist()):
            found.append(contents.advance(now, duration).values[0])
        return pd.DataFrame([*found, contents.leaving(rates[-1])], table.index, table.columns)


def _stream_names(matrix: Matrix, bases: Iterable[str] | None, preblends: Iterable[str] | None) -> list[str]:
    names: list[str] = []
    for kind, given, count in (
        ("base", bases, matrix.shape[1] - len(matrix)),
        ("preblend", preblends, len(matrix) - 1),
    ):
        if given is None:
            given = [f"{kind}{k}" for k in range(1, count + 1)]
        listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else None
        if listed is None or len(listed) != count or not all(isinstance(each, str) for each in listed):
            raise ModelError(f"The matrix needs a list of {count} names as its {kind}s, not {given!r:.60}.")
        names += listed
    names.append(_PRODUCT)
    if twice := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"Two streams of the flowsheet are named {listing(twice)}.")
    return names


def _by_name(given: object, names: Sequence[str], what: str, *, spare: bool = False) -> dict[str, Value]:
    """Values that are given as a list or as a mapping, which may have others to `spare`."""
    if hasattr(given, "items"):
        values = dict(given.items())
        if not spare and (unknown := [key for key in values if key not in names]):
            raise ModelError(f"The flowsheet has no {unknown[0]!r} to give a {what}. {nearest(unknown[0], names)}")
        if lacking := [name for name in names if name not in values]:
            raise ModelError(f"The flowsheet needs the {what} of {listing(lacking)}.")
        return {name: values[name] for name in names}
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else None
    if listed is None or len(listed) != len(names):
        raise ModelError(f"The flowsheet needs a {what} for each of {listing(names)}, not {given!r:.60}.")
    return dict(zip(names, listed))


def _numbers(given: object, names: Sequence[str], declared: Parameter, what: str) -> Array:
    values = _by_name(given, names, what)
    return np.array([declared.checked(value, f"The {what} of '{name}'") for name, value in values.items()], float)
