"""The diagnosis design of a plant: its ARRs, and what they can detect and tell apart."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from bondgraph._errors import DataError, ModelError, listing, nearest, spelt_right, warn
from bondgraph._io.atomic import PathLike
from bondgraph._io.samples import Channel, Log, read_samples
from bondgraph._language.signals import Reference, Value
from bondgraph._language.statements import Role
from bondgraph._model import Model
from bondgraph._simulation.result import as_names
from bondgraph._system import System
from bondgraph._units import number
from bondgraph.supervision import _options
from bondgraph.supervision._c_residuals import export_residuals
from bondgraph.supervision._diagnosis.fitting import Mode
from bondgraph.supervision._monitor import Monitor, as_system
from bondgraph.supervision._plots import signature_plot
from bondgraph.supervision._reactions import ReactionFit, fit_reactions
from bondgraph.supervision._relation import ARR
from bondgraph.supervision._residuals.residual import Residual
from bondgraph.supervision._residuals.smoothing import centred_residuals, window_length
from bondgraph.supervision._structural import placement
from bondgraph.supervision._structural.catalogue import Catalogue, Entry
from bondgraph.supervision._structural.constraints import Constraints
from bondgraph.supervision._structural.isolation import classes
from bondgraph.supervision._watching.calibration import read_logs
from bondgraph.supervision._watching.commissioning import Commissioning, Settings
from bondgraph.supervision._watching.fingerprint import fingerprint
from bondgraph.supervision._watching.stored import Setup

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FALSE_ALARM_RATE = 1e-7


@spelt_right
def analyze(
    model: Model | System,
    *,
    faults: Iterable[str] | None = None,
    unknown: Iterable[str] = (),
    arrs: Literal["best", "junction"] = "best",
    soft_sensors: Mapping[str, str] | None = None,
) -> Design:
    """Derive the ARRs of a model and the signatures of its faults.

    `faults` names modes, or components whose laws may fail in any way. By default it is every declared mode and every
    bare element. Inputs and controller outputs count as known unless they are named in `unknown`. `arrs="junction"`
    gives one ARR per sensor and controller; "best" adds those that tell more faults apart. `soft_sensors` maps
    variables to the logged signals, such as an estimator's, that stand for them.
    """
    if arrs not in ("best", "junction"):
        raise ModelError(f"arrs cannot be '{arrs}'. {nearest(arrs, ['best', 'junction'])}")
    system = as_system(model, "analyze")
    soft = dict(_options.items(soft_sensors, "soft_sensors"))
    constraints = Constraints(system._flat, None if faults is None else as_names(faults), as_names(unknown), soft)
    catalogue = Catalogue(system, constraints)
    entries = catalogue.junctions()
    further, pairs = catalogue.further(entries) if arrs == "best" else ([], [])
    named = {f"r{number}": entry for number, entry in enumerate(entries + further, 1)}
    return Design(system, catalogue, named, pairs, best=arrs == "best")


class Design:
    """`arrs` maps r1, r2, ... to the ARRs, those of the junctions first. `print` gives a summary."""

    def __init__(
        self,
        system: System,
        catalogue: Catalogue,
        entries: dict[str, Entry],
        pairs: list[tuple[str, str]],
        *,
        best: bool,
    ) -> None:
        self._system, self._catalogue, self._entries, self._pairs, self._best = system, catalogue, entries, pairs, best
        self._constraints, self._faults = catalogue.constraints, catalogue.faults
        self._groups = classes([each.moved for each in entries.values()])
        self.arrs: dict[str, ARR] = {name: each.relation for name, each in entries.items()}
        self.redundancy: int = self._constraints.redundant()[0]
        """How many independent ARRs the structure allows."""
        self.classes: list[frozenset[str]] = [frozenset(catalogue.named(group)) for group in self._groups]
        """The detectable faults, in groups that cannot be told apart."""
        self.detectable: set[str] = set().union(*self.classes)

    @cached_property
    def unmonitored(self) -> list[str]:
        """The stored quantities that the sensors do not determine."""
        structure, derivation = self._constraints.structure, self._catalogue.realiser.plain
        derived = [each for entry in self._entries.values() for _, each in entry.parts if each.torn]
        observed = {variable for each in derived for variable in each.writer.derivation.behind(each.forms)}
        return [
            structure.label(each)
            for each in structure.stores
            if not derivation.determines(each) and each not in observed
        ]

    @property
    def unrealised(self) -> list[str]:
        """What the structure allows, and no ARR that can be computed delivers."""
        reached, lines = sum(each.junction for each in self._entries.values()), []
        if reached < self.redundancy:
            lines.append(f"{self.redundancy - reached} of the {self.redundancy} independent ARRs")
        together = [(a, b) for a, b in self._pairs if any({a, b} <= group for group in self.classes)]
        return lines + [f"an ARR that tells '{a}' from '{b}'" for a, b in together]

    @property
    def signatures(self) -> pd.DataFrame:
        """A row per fault and a column per ARR: 1 if the fault moves it, with flows forward and no limit reached."""
        return self._matrix([each.moved for each in self._entries.values()])

    def plot_signatures(self) -> Figure:
        """A matplotlib figure of the `signatures`, in which the faults that cannot be told apart stand together."""
        return signature_plot(self._constraints.structure.name, self.signatures, self.classes)

    def signatures_in(self, mode: Mapping[str, Value]) -> pd.DataFrame:
        """The signatures while some logged signals have those values, as with a valve shut or a flow reversed."""
        return self._matrix(self._catalogue.in_mode(list(self._entries.values()), mode))

    def _matrix(self, masks: Sequence[int]) -> pd.DataFrame:
        import pandas as pd

        rows = [[mask >> fault & 1 for mask in masks] for fault in range(len(self._faults))]
        return pd.DataFrame(rows, index=pd.Index(self._faults, name="fault"), columns=list(self.arrs), dtype=int)

    @property
    def monitorability(self) -> pd.DataFrame:
        """A row per fault. Mb is 1 if it is detectable, and Ib if no other fault has its signature too."""
        import pandas as pd

        rows = [(name in self.detectable, {name} in self.classes) for name in self._faults]
        return pd.DataFrame(rows, index=pd.Index(self._faults, name="fault"), columns=["Mb", "Ib"], dtype=int)

    def latex(self) -> str:
        """All the ARRs, one to a line."""
        rows = [
            f"\\text{{{name}}} &= {each.latex()}".replace(name, name.replace("_", "\\_"), 1)
            for name, each in self.arrs.items()
        ]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def combine(self, sums: Mapping[str, str]) -> Design:
        """This design with further ARRs, each a name and a sum such as "r8 + reactor.main.enthalpy*r9"."""
        entries = dict(self._entries)
        for name, text in _options.items(sums, "combine"):
            if not isinstance(name, str) or name in entries:
                raise ModelError(f"{name!r:.60} cannot name a further ARR. Choose a text that names none yet.")
            entries[name] = self._catalogue.combination(text, entries)
        return Design(self._system, self._catalogue, entries, self._pairs, best=self._best)

    @spelt_right
    def place_sensors(
        self, candidates: Iterable[str | Reference], *, costs: Mapping[str, Value] | None = None
    ) -> list[frozenset[str]]:
        """The minimal sets of these variables whose sensors, taken as faultless, isolate as much as all of them.

        The cheapest come first. A candidate that `costs` does not name costs 1.
        """
        structure, catalogue = self._constraints.structure, self._catalogue
        names = list(dict.fromkeys(map(structure.spelt, as_names(candidates))))
        prices = _options.prices(names, {structure.spelt(key): cost for key, cost in _options.items(costs, "costs")})
        variables = [structure.find(name) for name in names]
        needs = placement.needs(catalogue, variables, self._groups, best=self._best)
        found = [sorted(each) for each in placement.minimal_sets(len(names), needs)]
        found.sort(key=lambda chosen: (math.fsum(prices[k] for k in chosen), len(chosen), chosen))
        return [frozenset(names[k] for k in chosen) for chosen in found]

    @spelt_right
    def residuals(self, log: Log, *, window: Value = None) -> pd.DataFrame:
        """The value of each ARR along a log, filtered over a window that is centred on each sample.

        By default each ARR gets the window that suits the log's noise, and next to none on exact data. A value is NaN
        where its ARR is not valid or the log has a gap. `attrs["assumed"]` holds the inputs that the log lacks, with
        the model's values that stood in for them.
        """
        self._check_redundancy()
        return centred_residuals(self._residuals, self._channels, read_samples(log, self._channels), window)

    def export(self, path: PathLike) -> list[str]:
        """Write the residuals as self-contained C (.c), with their filter. It returns the names of those written."""
        self._check_redundancy()
        return export_residuals(self._constraints.structure.name, self._residuals, path)

    @spelt_right
    def identify_reactions(
        self, log: Log, candidates: Iterable[str], *, vessel: str | None = None, window: Value = None
    ) -> list[ReactionFit]:
        """How well each reaction that the model lacks, such as "C + E -> B + F", explains a log; the best first.

        It rests on the balances of the measured species in `vessel`, which must be named if there are several.
        """
        self._check_redundancy()
        parts = {name: entry.parts[0][1] for name, entry in self._entries.items() if entry.junction}
        return fit_reactions(self._constraints, parts, self.residuals(log, window=window), as_names(candidates), vessel)

    @spelt_right
    def monitor(
        self,
        *,
        healthy: Log | Iterable[Log],
        window: Value = None,
        margin: float = 1.5,
        false_alarm_rate: float = FALSE_ALARM_RATE,
        validation: Log | Iterable[Log] | None = None,
        uncertainty: Mapping[str, Value] | None = None,
        noise: Mapping[str, Value] | None = None,
        cusum: bool = False,
    ) -> Monitor:
        """A monitor whose thresholds are set on one or several logs of the healthy plant.

        `window` is the length of the filters, by default chosen per ARR. A threshold lets noise alarm on at most the
        share `false_alarm_rate` of samples, which is checked on the healthy logs in `validation`. It also allows for
        `margin` times the largest model error in the `healthy` logs, and for each parameter or signal being off by
        its `uncertainty`, such as "5 %". `noise` states standard deviations that the logs do not show. With `cusum`,
        a residual that stays a little off for long alarms too.
        """
        self._check_redundancy()
        channels, structure, values = self._channels, self._constraints.structure, self._catalogue.points.parameters
        rate, margin = number(false_alarm_rate, "", "The false_alarm_rate"), number(margin, "", "The margin")
        if margin < 1:
            raise ModelError(f"The margin must be at least 1, not {margin:g}.")
        if not 1e-100 <= rate < 0.5:
            raise ModelError(f"The false_alarm_rate is a share of samples above 0 and below 0.5, not {rate:g}.")
        variants = _options.variants(structure, uncertainty)
        stated = _options.deviations(structure, channels, noise)
        settings = Settings(values, variants, window_length(window), margin, rate, bool(cusum), stated)
        logs = read_logs(healthy, channels, "The healthy log")
        held_out = None if validation is None else read_logs(validation, channels, "The validation log")
        declared = {name: structure.quantities[each].declaration for name, each in self._constraints.modes.items()}
        modes = {name: Mode(each.unit, each.at_least, each.at_most, False) for name, each in declared.items()}
        result = Commissioning(self._catalogue.drafts(self._entries), channels, modes, self._faults, logs, settings)
        measured = result.measured_rate(held_out)
        if held_out and measured is None:
            raise DataError(
                f"No ARR is valid for a whole window anywhere in {listing(log.source for log in held_out)}."
            )
        if held_out and measured and measured > rate:
            message = (
                f"{measured:.2g} of the validation samples alarm, against a false_alarm_rate of {rate:g}. "
                "Calibrate on more healthy logs, or declare the uncertainty of what differs."
            )
            warn(message)
        return Monitor(Setup(result.suspects, channels, fingerprint(self._system), bool(cusum), rate, measured))

    def __repr__(self) -> str:
        lines = []
        for name, relation in self.arrs.items():
            first, *more = repr(relation).splitlines()
            lines += [f"{name} = {first}   ({relation.origin})", *more]
        lines += ["", self.signatures.to_string(index_names=False), ""] if self.arrs and self._faults else []
        lines += [f"Cannot be told apart: {', '.join(sorted(group))}" for group in self.classes if len(group) > 1]
        if hidden := [name for name in self._faults if name not in self.detectable]:
            lines.append(f"Not detectable: {', '.join(hidden)}")
        if self.unmonitored:
            lines.append(f"Stores that no sensor determines: {', '.join(self.unmonitored)}")
        lines.append(f"Redundancy: {self.redundancy}")
        lines += [f"Cannot be computed: {each}" for each in self.unrealised]
        return "\n".join(lines + ([] if self.arrs else [self._advice]))

    @cached_property
    def _residuals(self) -> dict[str, Residual]:
        return {name: Residual(each.substituted(self._catalogue.points.parameters)) for name, each in self.arrs.items()}

    @cached_property
    def _channels(self) -> dict[str, Channel]:
        structure, inputs = self._constraints.structure, self._system.inputs
        read = {each for equation in structure.equations if equation.role is Role.SENSOR for each in equation.variables}
        read -= {*structure.inputs(), *(held for held, _ in self._constraints.sampled.values())}
        read -= {rule.targets[0] for rule in structure.rules if rule.targets}
        needed = {name for relation in self.arrs.values() for name in relation.signals}
        return {
            name: Channel(structure.quantities[variable].unit, inputs.get(name), variable not in read)
            for variable, name in self._constraints.signals.items()
            if name in needed
        }

    @cached_property
    def _advice(self) -> str:
        if self.redundancy:
            return "Measure more of its stores, or model it with fewer."
        names, count = placement.most_helpful(self._catalogue)
        if not names:
            return "Add sensors: no single one would be enough."
        return (
            f"Add a sensor on {listing(names, 'or')}"
            + f", which would detect {count} of the {len(self._faults)} faults" * bool(count)
            + "."
        )

    def _check_redundancy(self) -> None:
        if not self.arrs:
            name = self._constraints.structure.name
            problem = "gives no ARR that can be computed" if self.redundancy else "has no redundancy"
            stores = f" No sensor determines {listing(self.unmonitored, 'or')}." * bool(self.unmonitored)
            raise ModelError(f"'{name}' {problem}, so there is nothing to monitor.{stores} {self._advice}")
