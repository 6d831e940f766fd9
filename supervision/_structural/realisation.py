"""Turning the redundancy of a model into ARRs that can be computed on data."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from bondgraph._equations.matching import reachable
from bondgraph._symbolic.functions import Expr
from bondgraph.supervision._calculus import Unwritable, by_order, depth, is_integrable
from bondgraph.supervision._delays import named
from bondgraph.supervision._relation import ARR
from bondgraph.supervision._structural.derivation import Derivation, Tearing
from bondgraph.supervision._structural.elimination import assign, eliminated
from bondgraph.supervision._structural.forms import Form, Forms
from bondgraph.supervision._structural.generic import GenericPoints
from bondgraph.supervision._structural.timing import Statement, causal, undelayed
from bondgraph.supervision._structural.writing import FaultyWriter, Writer, names_in

HIGHEST_ORDER = 4
_MOST_TORN_WHOLE = 6
_MOST_UNKNOWNS = 100  # of one ARR: the work of an observer grows with their cube
_HIGHEST_NESTED_ORDER = 2  # beyond it, noise makes an observer the better way


class Derived(NamedTuple):
    """An ARR and where it comes from: the constraint that it checks, then those that give its `torn` variables."""

    relation: ARR
    forms: tuple[Form, ...]
    torn: tuple[int, ...]
    writer: Writer


class Realiser:
    """Derives the ARRs of a model, or of what is left of it."""

    def __init__(self, forms: Forms, points: GenericPoints) -> None:
        self.forms, self._points, self._constraints = forms, points, forms.constraints

    @cached_property
    def plain(self) -> Derivation:
        """Derivative causality on the whole model."""
        return Derivation(self.forms)

    def complete(self, without: Collection[int] = (), measured: Collection[int] = ()) -> list[Derived]:
        """As many independent ARRs as can be computed, in closed form where that has few derivatives."""
        writer = Writer(Derivation(self.forms, without, measured) if without or measured else self.plain)
        good, poor, spent = [], [], set(without)
        for form in writer.derivation.left:
            if writer.derivation.depth(form) > 2 * HIGHEST_ORDER:
                continue
            try:
                derived = self._derived(writer, (form,), ())
            except Unwritable:
                continue
            if derived is None or is_good(derived.relation):
                spent.add(form.constraint)
                good += [derived] if derived else []
            elif is_computable(derived.relation):
                poor.append(derived)
        if missing := self._constraints.redundant(spent, measured)[0]:
            torn = self._with_unknowns(spent, measured, missing)
            good += torn + poor[: max(missing - len(torn), 0)]
        return good

    def _with_unknowns(self, without: set[int], measured: Collection[int], missing: int) -> list[Derived]:
        """Whole laws hold in reverse flow too. But each observer then has all stores downstream, which is slow."""
        first = Derivation(self.forms, without, measured, tearing="whole")
        then: Tearing = "usual"
        if len(first.torn) > _MOST_TORN_WHOLE:
            first, then = Derivation(self.forms, without, measured, tearing="usual"), "whole"
        found = list(self._by_tearing(first))
        if len(found) < missing and len(first.torn) <= _MOST_UNKNOWNS:
            without = without | {each.forms[0].constraint for each in found}
            found += self._by_tearing(Derivation(self.forms, without, measured, tearing=then))
        return found

    def _by_tearing(self, derivation: Derivation) -> Iterator[Derived]:
        writer = Writer(derivation)
        if not derivation.torn:
            return
        written: list[tuple[Form, Expr]] = []
        every = set(derivation.torn)
        behind = {form.constraint: [k for k in derivation.behind([form]) if k in every] for form in derivation.left}
        for form in derivation.left:
            with contextlib.suppress(Unwritable):
                written += [(form, writer.residual(form))] if len(behind[form.constraint]) <= _MOST_UNKNOWNS else []
        structure, checks = self._constraints.structure, self._constraints.checks
        written.sort(key=lambda each: each[0].constraint in checks)
        givers = assign(
            [undelayed(expression) for form, expression in written if form.constraint not in checks],
            {each: structure.label(each) for each in derivation.torn},
            structure.rates,
        )
        needs = [behind[form.constraint] for form, _ in written]
        for k, (form, _) in enumerate(written):
            torn = reachable(needs[k], lambda each: needs[givers[each]] if each in givers else [])
            if k in givers.values() or not torn.keys() <= givers.keys() or len(torn) > _MOST_UNKNOWNS:
                continue
            with contextlib.suppress(Unwritable):
                derived = self._derived(writer, (form, *(written[givers[each]][0] for each in torn)), tuple(torn))
                if derived and is_computable(derived.relation):
                    yield derived

    def _derived(self, writer: Writer, forms: tuple[Form, ...], torn: tuple[int, ...]) -> Derived | None:
        """None if the ARR is zero whatever the plant does."""
        constraints, first = self._constraints, forms[0]
        structure = constraints.structure
        origin = (
            first.equation.owner
            if first.equation
            else structure.stores.get(first.variables[0], structure.label(first.variables[0]))
        )
        statements = [Statement(writer.residual(form), writer.conditions(form)) for form in forms]
        statements = causal(statements, list(map(structure.label, torn)))
        conditions = tuple(dict.fromkeys(condition for each in statements for condition in each.conditions))
        bare = ARR(0, origin, conditions, _switch=first.constraint in constraints.checks)
        relation = self._completed(bare, [each.expr for each in statements], torn)
        if not names_in(relation.expr) or not (signals := relation.signals):
            return None
        lags: dict[str, float] = {}
        for number in (
            writer.derivation.constraints_of(forms) & constraints.sampled.keys() if constraints.sampled else ()
        ):
            held, period = constraints.sampled[number]
            for name in [constraints.signals[held]] if constraints.signals.get(held) in signals else signals:
                lags[name] = max(lags.get(name, 0.0), structure.quantities[period].value)
        return Derived(replace(relation, _lags=tuple(sorted(lags.items()))), forms, torn, writer)

    def _completed(self, relation: ARR, expressions: Sequence[Expr], torn: Sequence[int]) -> ARR:
        """The relation with the first expression as its own, and the others to give or to remove what was torn."""
        names = tuple(map(self._constraints.structure.label, torn))
        if torn and all(names_in(each).isdisjoint(names) for each in relation.conditions):
            closed = eliminated(expressions, names, self._points.parameters)
            if closed is not None and is_good(found := replace(relation, expr=closed, unknowns=(), defining=())):
                return replace(found, _guesses=())
        if not all(is_integrable(named(each)) for each in expressions[1:]):
            raise Unwritable
        guesses = tuple(map(self._points.guess, torn))
        return replace(relation, expr=expressions[0], unknowns=names, defining=tuple(expressions[1:]), _guesses=guesses)

    def with_faults(self, derived: Derived, modes: Collection[str], logged: set[str]) -> ARR:
        """The ARR with those fault modes in it as signals, but for any whose law needs more than is `logged`."""
        variables, unknowns = self._constraints.modes, list(map(self._constraints.structure.label, derived.torn))

        def written(names: Collection[str]) -> ARR | None:
            writer = FaultyWriter(derived.writer, {variables[name] for name in names})
            try:
                statements = causal([Statement(writer.residual(form)) for form in derived.forms], unknowns)
                found = self._completed(derived.relation, [each.expr for each in statements], derived.torn)
            except Unwritable:
                return None
            return found if set(found.signals) <= {*logged, *names} and is_computable(found) else None

        if whole := written(modes):
            return whole
        kept, relation = list[str](), derived.relation
        for name in modes:
            if larger := written([*kept, name]):
                kept, relation = [*kept, name], larger
        return relation


def is_good(relation: ARR) -> bool:
    """Whether noise leaves its derivatives usable."""
    order = depth(plain := named(relation.expr))
    return order <= _HIGHEST_NESTED_ORDER or (order <= HIGHEST_ORDER and by_order(plain) is not None)


def is_computable(relation: ARR) -> bool:
    """Whether it can be evaluated on samples. Each derivative taken through a nonlinear law multiplies the work."""
    return depth(plain := named(relation.expr)) <= HIGHEST_ORDER or by_order(plain) is not None
