"""The residuals of a design as one C file: at an instant, and filtered sample by sample."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import casadi as ca

from bondgraph._errors import DataError, ModelError, listing, warn
from bondgraph._export import c_printing as c
from bondgraph._export.files import suffix_of
from bondgraph._export.names import identifier
from bondgraph._io.atomic import PathLike, atomic_file
from bondgraph._numeric.calls import column
from bondgraph._numeric.operations import PLAIN, SX
from bondgraph.supervision._residuals.residual import Condition, Formula, Residual

_NEEDS = {"numerical": "a numerical solve", "observer": "an observer"}


def export_residuals(model: str, residuals: Mapping[str, Residual], path: PathLike) -> list[str]:
    if suffix_of(path) != ".c":
        raise DataError(f"{path} must end in .c: residuals are exported as C only.")
    lacking: dict[str, list[str]] = {}
    for name, each in residuals.items():
        if need := "the past of a delay" if each.conveyors else _NEEDS.get(each.relation.method):
            lacking.setdefault(need, []).append(name)
    reasons = "; ".join(f"{listing(names)} would need {need}" for need, names in lacking.items())
    kept = {name: each for name, each in residuals.items() if not any(name in names for names in lacking.values())}
    if not kept:
        raise ModelError(f"No ARR of '{model}' can be exported as C: {reasons}. Run a monitor in Python instead.")
    notes = [f"The C leaves out some ARRs: {reasons}."] * bool(lacking)
    with atomic_file(path) as file:
        file.write(_Residuals(kept).source(model, notes).encode())
    for note in notes:
        warn(note)
    return list(kept)


class _Residuals:
    """A channel is a function of one sample, which the filter smooths and differentiates by one of its kernels.

    As in `Residual`, the channels of an ARR are its terms if it is linear in their derivatives, and else its signals.
    """

    def __init__(self, residuals: Mapping[str, Residual]) -> None:
        self._residuals = residuals
        self._signals = sorted({name for each in residuals.values() for name in each.signals})
        self._order = max(each.order for each in residuals.values())
        self._t, self._jets = ca.SX.sym("t"), ca.SX.sym("s", len(self._signals) * (self._order + 1))
        self._channels: list[tuple[SX, SX, tuple[int, int]]] = []

    def source(self, model: str, notes: Sequence[str]) -> str:
        prefix = identifier(model)
        instant = column(map(self._at_an_instant, self._residuals.values()))
        combined = column(map(self._filtered, self._residuals.values()))
        raw, smoothed, used = zip(*self._channels)
        kernels = sorted(set(used))
        symbols = c.places({"s": self._jets, "channels": column(smoothed)}) | {self._t.element_hash(): "t"}
        sizes = {
            "SIGNALS": len(self._signals),
            "RESIDUALS": len(self._residuals),
            "ORDER": self._order,
            "CHANNELS": len(raw),
            "KERNELS": len(kernels),
        }
        origins = [f"{name} checks {each.relation.origin}." for name, each in self._residuals.items()]
        parts = [
            c.heading([f"The residuals of '{model}', written by bondgraph in C99.", *origins, *notes]),
            f"#ifndef {prefix}_RESIDUALS_DECLARED\n#define {prefix}_RESIDUALS_DECLARED\n",
            c.counts(prefix, sizes),
            c.runtime("filter.h", prefix),
            f"#endif\n#ifndef {prefix}_HEADER_ONLY\n\n#include <math.h>\n#include <stddef.h>\n",
            c.table(f"const char *const {prefix}_signal_names", map(c.string, self._signals)),
            c.table(f"const char *const {prefix}_residual_names", map(c.string, self._residuals)),
            c.table(f"static const int {prefix}_kernel_stages", (str(stages) for stages, _ in kernels)),
            c.table(f"static const int {prefix}_kernel_orders", (str(order) for _, order in kernels)),
            c.table(f"static const int {prefix}_channel_kernels", (str(kernels.index(each)) for each in used)),
            c.function(f"void {prefix}_residuals(double t, const double *s, double *r)", instant, symbols, into="r"),
            c.function(f"static void {prefix}_channels(double t, const double *s, double *out)", column(raw), symbols),
            c.function(f"static void {prefix}_combined(const double *channels, double *out)", combined, symbols),
            c.runtime("filter.c", prefix),
            "#endif\n",
        ]
        return "\n".join(parts)

    def _arguments(self, residual: Residual, order: int) -> list[SX]:
        """The time, the signals of the ARR, and their derivatives up to that order."""
        count, places = len(self._signals), [self._signals.index(name) for name in residual.signals]
        return [self._t, *(self._jets[k * count + place] for k in range(order + 1) for place in places)]

    def _at_an_instant(self, residual: Residual) -> SX:
        jets = self._arguments(residual, residual.order)
        sample = self._arguments(residual, 0)
        raw, others = ([each for each in residual.conditions if each.raw is raw] for raw in (True, False))
        return ca.if_else(
            ca.logic_and(_valid(raw, sample), _valid(others, jets)), _value(residual.pointwise, jets), math.nan
        )

    def _filtered(self, residual: Residual) -> SX:
        sample, stages = self._arguments(residual, 0), residual.order + 1
        valid = _valid((each for each in residual.conditions if each.raw), sample)

        def channel(value: SX, order: int) -> SX:
            self._channels.append((ca.if_else(valid, value, math.nan), ca.SX.sym("channel"), (stages, order)))
            return self._channels[-1][1]

        if residual.terms is not None:
            return sum(channel(_value(term, sample), order) for order, term in enumerate(residual.terms))
        jets = [channel(self._t, 0), *(channel(each, order) for order in range(stages) for each in sample[1:])]
        others = (each for each in residual.conditions if not each.raw)
        return ca.if_else(_valid(others, jets), _value(residual.pointwise, jets), math.nan)


def _value(formula: Formula, arguments: Sequence[SX]) -> SX:
    return ca.SX(formula._evaluate(arguments, PLAIN))


def _valid(conditions: Iterable[Condition], arguments: Sequence[SX]) -> SX:
    """Whether the arguments are numbers that meet the conditions. max and min in C would pass over a NaN."""
    valid = ca.SX(1)
    for each in arguments[1:]:
        valid *= ca.fabs(each) < math.inf
    for side, strict, _ in conditions:
        valid *= _value(side, arguments) >= (1e-9 if strict else -1e-12)
    return valid
