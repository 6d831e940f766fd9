"""The diagnosis design of a plant: its ARRs, and what they can detect and tell apart."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from bondgraph._errors import ModelError, ModelWarning, listing, nearest, spelt_right
from bondgraph._io.samples import Channel, Log, read_samples
from bondgraph._language.signals import Reference, Value
from bondgraph._language.statements import Role
from bondgraph._model import Model
from bondgraph._simulation.result import as_names
from bondgraph._symbolic.law import exact
from bondgraph._symbolic.parser import symbol
from bondgraph._system import System
from bondgraph.supervision import _isolation
from bondgraph.supervision._calibration import calibrate
from bondgraph.supervision._constraints import Constraints
from bondgraph.supervision._derivation import Derivation
from bondgraph.supervision._fingerprint import fingerprint
from bondgraph.supervision._forms import Forms
from bondgraph.supervision._monitor import Check, Monitor
from bondgraph.supervision._relation import ARR
from bondgraph.supervision._residual import HIGHEST_NESTED_ORDER, Residual, is_computable
from bondgraph.supervision._smoothing import centred_residuals

if TYPE_CHECKING:
    import pandas as pd


@spelt_right
def analyze(
    model: Model | System,
    *,
    faults: Iterable[str] | None = None,
    unknown: Iterable[str] = (),
    arrs: Literal["best", "junction"] = "best",
) -> Design:
    """Derive the ARRs of a model and the signatures of its faults.

    `faults` names modes, or components whose laws may fail in any way. By default it is every declared mode and every
    bare element. Inputs and controller outputs count as known unless they are named in `unknown`. `arrs="junction"`
    gives one ARR per sensor; "best" adds those that tell more faults apart.
    """
    if arrs not in ("best", "junction"):
        raise ModelError(f"arrs cannot be '{arrs}'. {nearest(arrs, ['best', 'junction'])}")
    if not isinstance(model, Model | System):
        raise ModelError(f"analyze takes a Model, not {model!r:.60}.")
    system = model.compile() if isinstance(model, Model) else model
    constraints = Constraints(system._flat, None if faults is None else as_names(faults), as_names(unknown))
    return Design(system, constraints, best=arrs == "best")


class Design:
    """`arrs` maps r1, r2, ... to the ARRs, those of the junctions first. `print` gives a summary."""

    def __init__(self, system: System, constraints: Constraints, *, best: bool) -> None:
        self._system, self._constraints, self._best = system, constraints, best
        self._forms = Forms(constraints)
        derivation = Derivation(self._forms)
        relations = _isolation.junction_relations(derivation)
        self._junctions = len(relations)
        if best:
            relations += _isolation.further_relations(self._forms, [faults for _, faults in relations])
        self.arrs: dict[str, ARR] = {f"r{number}": relation for number, (relation, _) in enumerate(relations, 1)}
        self._masks = [faults for _, faults in relations]
        self._faults = list(constraints.faults)
        groups = _isolation.classes(self._masks, len(self._faults))

        self.redundancy: int = constraints.redundant()[0]
        """How many independent ARRs the structure allows. Derivative causality may reach fewer."""
        self.classes: list[frozenset[str]] = [frozenset(self._faults[each] for each in group) for group in groups]
        """The detectable faults, in groups that cannot be told apart."""
        self.detectable: set[str] = set().union(*self.classes)
        self.unmonitored: list[str] = [
            constraints.structure.label(each)
            for each in constraints.structure.stores
            if not derivation.determines(each)
        ]
        """The stored quantities that the sensors do not determine."""

    @property
    def signatures(self) -> pd.DataFrame:
        """A row per fault and a column per ARR: 1 if the ARR rests on an equation that the fault alters."""
        import pandas as pd

        rows = [[mask >> fault & 1 for mask in self._masks] for fault in range(len(self._faults))]
        return pd.DataFrame(rows, index=pd.Index(self._faults, name="fault"), columns=list(self.arrs), dtype=int)

    def place_sensors(self, candidates: Iterable[str | Reference]) -> list[frozenset[str]]:
        """The minimal sets of these variables whose sensors, taken as faultless, isolate as much as all of them."""
        structure = self._constraints.structure
        names = list(dict.fromkeys(map(structure.spelt, as_names(candidates))))
        variables = [structure.find(name) for name in names]

        def outcome(chosen: Sequence[int]) -> object:
            measured = [variables[k] for k in chosen]
            if self._best:
                return _isolation.structural_isolation(self._constraints, measured)
            return _isolation.junction_isolation(self._forms, measured)

        return [frozenset(names[k] for k in chosen) for chosen in _isolation.minimal_sets(len(names), outcome)]

    @spelt_right
    def residuals(self, log: Log, *, window: Value = None) -> pd.DataFrame:
        """The value of each ARR along a log, filtered over a window that is centred on each sample.

        By default each ARR gets the window that suits the log's noise, and next to none on exact data. A value is NaN
        where its ARR is not valid or the log has a gap.
        """
        self._check_redundancy()
        return centred_residuals(self._residuals, self._channels, read_samples(log, self._channels), window)

    @spelt_right
    def monitor(self, *, healthy: Log | Iterable[Log], window: Value = None, margin: float = 1.5) -> Monitor:
        """A monitor whose thresholds are set on one or several logs of the healthy plant.

        `window` is the length of the filters, by default chosen per ARR. A threshold allows for noise, and for
        `margin` times the largest model error in those logs.
        """
        self._check_redundancy()
        limits, noise = calibrate(self._residuals, self._channels, healthy, window, margin)
        # A junction ARR that is left out can never be judged, so the further ones must detect in its place.
        complete = limits.keys() >= set(list(self.arrs)[: self._junctions])
        checks = {
            name: Check(
                self._residuals[name],
                limits[name],
                frozenset(self._moved_by(mask)),
                number < self._junctions or not complete,
            )
            for number, (name, mask) in enumerate(zip(self.arrs, self._masks))
            if name in limits
        }
        return Monitor(checks, self._channels, noise, self._faults, fingerprint(self._system))

    def __repr__(self) -> str:
        lines = [f"{name} = {relation}   ({relation.origin})" for name, relation in self.arrs.items()]
        lines += ["", self.signatures.to_string(index_names=False), ""] if self.arrs and self._faults else []
        lines += [f"Cannot be told apart: {', '.join(sorted(group))}" for group in self.classes if len(group) > 1]
        if hidden := [name for name in self._faults if name not in self.detectable]:
            lines.append(f"Not detectable: {', '.join(hidden)}")
        if self.unmonitored:
            lines.append(f"Stores that no sensor determines: {', '.join(self.unmonitored)}")
        lines.append(f"Redundancy: {self.redundancy}")
        if self._junctions < self.redundancy:
            lines[-1] += f", of which derivative causality reaches {self._junctions}"
        return "\n".join(lines)

    def _moved_by(self, mask: int) -> list[str]:
        return [name for fault, name in enumerate(self._faults) if mask >> fault & 1]

    @cached_property
    def _residuals(self) -> dict[str, Residual]:
        numbers = {symbol(name): exact(value) for name, value in self._system.parameters.items()}
        kept = {name: Residual(each.substituted(numbers)) for name, each in self.arrs.items() if is_computable(each)}
        if left := [name for name in self.arrs if name not in kept]:
            problem = (
                f"{listing(left)} cannot be computed on samples: more than {HIGHEST_NESTED_ORDER} derivatives pass "
                "through nonlinear laws. Measure one of the stores in between."
            )
            if not kept:
                raise ModelError(problem)
            warnings.warn(ModelWarning(problem), stacklevel=5)
        return kept

    @cached_property
    def _channels(self) -> dict[str, Channel]:
        structure, inputs = self._constraints.structure, self._system.inputs
        read = {each for equation in structure.equations if equation.role is Role.SENSOR for each in equation.variables}
        read -= set(structure.inputs())
        needed = {name for relation in self.arrs.values() for name in relation.signals}
        return {
            name: Channel(structure.quantities[variable].unit, inputs.get(name), variable not in read)
            for variable, name in self._constraints.signals.items()
            if name in needed
        }

    def _check_redundancy(self) -> None:
        if self.arrs:
            return
        name = self._constraints.structure.name
        if self.redundancy:
            raise ModelError(
                f"The sensors of '{name}' give no ARR by derivative causality. "
                f"Measure {listing(self.unmonitored, 'or') if self.unmonitored else 'more of its stores'}."
            )
        hint = listing(self.unmonitored, "or") if self.unmonitored else "a flow or an effort"
        raise ModelError(
            f"'{name}' has no redundancy, so there is nothing to monitor. Add a sensor that bears on {hint}."
        )
