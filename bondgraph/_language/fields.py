"""Multiport elements: storage and resistive fields, the resistance whose loss leaves as heat, and the converter."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from bondgraph._errors import ModelError
from bondgraph._language.connections import Terminal
from bondgraph._language.declarations import State, Variable
from bondgraph._language.domains import DOMAINS, Domain
from bondgraph._language.elements import Claim, Coupling, Element, Socket
from bondgraph._language.signals import Value
from bondgraph._language.statements import Role
from bondgraph._symbolic.evaluation import NUMPY
from bondgraph._symbolic.functions import normalise
from bondgraph._symbolic.law import Law, law_between, read_law
from bondgraph._symbolic.parser import parse_expression, symbol

_PORT_VARIABLE = re.compile(r"([efqp])([1-9]\d{0,2})")
_ANY_VARIABLE = Variable(None, "a port variable")
_ANY_STATE = State(None, "a stored quantity", default=0.0)


@dataclass(frozen=True)
class FieldPort(Terminal):
    """One port of a field, counted from 0."""

    field: Element
    position: int


def as_matrix(rows: Any, what: str) -> list[list[Value]]:
    """Rows of equal length."""
    try:
        matrix = [list(row) for row in rows if not isinstance(row, str)]
    except TypeError:
        matrix = []
    if not matrix or not matrix[0] or len(matrix) != len(rows) or len({len(row) for row in matrix}) != 1:
        raise ModelError(f"{what} needs a matrix: a list of rows of equal length.")
    return matrix


class Field(Element):
    """An element with ports 1 to n. Bonds take the ports in the order in which they are connected."""

    def port(self, number: int) -> FieldPort:
        """One port, to connect it by number."""
        if number not in range(1, len(self._sockets) + 1):
            raise ModelError(f"'{self._label}' has ports 1 to {len(self._sockets)}, not {number}.")
        return FieldPort(self, number - 1)

    def _read_laws(self, laws: Sequence[Any], keywords: dict[str, Value], left: str, right: str) -> list[Law]:
        """The laws as given, or those of one matrix: `left` = matrix * `right`, with entries m1_1, m1_2 and so on."""
        if len(laws) != 1 or isinstance(laws[0], str | sympy.Basic):
            return [read_law(law) for law in laws]
        matrix = as_matrix(laws[0], type(self).__name__)
        if len(matrix) != len(matrix[0]):
            raise ModelError(f"{type(self).__name__} needs a square matrix.")
        ports = range(1, len(matrix) + 1)
        keywords.update({f"m{i}_{j}": matrix[i - 1][j - 1] for i in ports for j in ports})
        return [read_law(f"{left}{i} = " + " + ".join(f"m{i}_{j}*{right}{j}" for j in ports)) for i in ports]

    def _open(self, sockets: Sequence[Socket], laws: Sequence[Law], keywords: Mapping[str, Value]) -> None:
        if not laws:
            raise ModelError(f"{type(self).__name__} needs one law per port.")
        self._sockets = sockets
        for socket in sockets:
            self._extra |= {socket.effort: _ANY_VARIABLE, socket.flow: _ANY_VARIABLE}
            if socket.stored:
                self._extra[socket.stored] = _ANY_STATE
        self._take(laws, keywords, list(self._extra))


class RField(Field):
    """Resistive field: one law per port in e1, f1, e2, f2 and so on, or a matrix with e = matrix*f.

    Each port prefers the causality in which its law is written. `invertible` is as for `R`.
    """

    kind = "R"
    _role = Role.RESISTANCE

    def __init__(self, *laws: Any, invertible: bool = True, domain: str | Domain | None = None, **keywords: Value):
        super().__init__((), domain)
        parsed = self._read_laws(laws, keywords, "e", "f")
        given = {law.names[law.output] for law in parsed if law.output is not None}
        ports = range(1, len(parsed) + 1)
        self._open(
            [Socket(f"e{k}", f"f{k}", Claim.FREE, f"f{k}" in given, None, f"f{k}") for k in ports], parsed, keywords
        )
        self._obey(*parsed, invertible=invertible)


class _StorageField(Field):
    _role = Role.STORE

    def _store(
        self,
        laws: Sequence[Any],
        energy: Any,
        letters: str,
        initial: Sequence[Value] | None,
        nominal: Sequence[Value] | None,
        keywords: dict[str, Value],
    ) -> None:
        if bool(laws) == (energy is not None):
            raise ModelError(f"{type(self).__name__} needs either its laws or its energy.")
        if energy is None:
            parsed = self._read_laws(laws, keywords, letters[0], "e" if letters[0] == "q" else "f")
        else:
            parsed = _laws_of_energy(energy, letters)
        names = {name for law in parsed for name in law.names}
        sockets = []
        for k in range(1, len(parsed) + 1):
            if letters == "p" or (len(letters) == 2 and f"p{k}" in names):
                sockets.append(Socket(f"e{k}", f"f{k}", Claim.STORE, True, f"p{k}", f"e{k}"))
            else:
                sockets.append(Socket(f"e{k}", f"f{k}", Claim.STORE, False, f"q{k}", f"f{k}"))
        self._open(sockets, parsed, keywords)
        self._laws = parsed
        self._obey(*parsed)
        self._values |= self._per_port(initial, "initial")
        self._nominals = self._per_port(nominal, "nominal")

    def _per_port(self, values: Sequence[Value] | None, what: str) -> dict[str, Value]:
        if values is None:
            return {}
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != len(self._sockets):
            raise ModelError(
                f"{type(self).__name__}: '{what}' needs one value for each of its {len(self._sockets)} ports."
            )
        return {str(socket.stored): value for socket, value in zip(self._sockets, values) if value is not None}

    def check_reciprocity(self) -> None:
        """Raise a `ModelError` unless the laws come from an energy: de_i/dq_j = de_j/dq_i (Maxwell).

        They are tried at points around the start. Pseudo bond graphs need not pass.
        """
        states = [str(socket.stored) for socket in self._sockets]
        outputs = [socket.flow if socket.takes_effort else socket.effort for socket in self._sockets]
        random, tried = np.random.default_rng(0), 0
        for _ in range(20):
            point = {name: self._sample(name, name in states, random) for law in self._laws for name in law.names}
            with np.errstate(all="ignore"):
                slopes = self._stiffness(point, states, outputs)
            if slopes is None:
                continue
            tried += 1
            scale = np.sqrt(np.abs(np.outer(np.diag(slopes), np.diag(slopes)))) + np.abs(slopes) + np.abs(slopes.T)
            for i, j in np.argwhere(np.abs(slopes - slopes.T) > 1e-8 * scale):
                raise ModelError(
                    f"'{self._label}' is not reciprocal: d{outputs[i]}/d{states[j]} is {slopes[i, j]:.6g} but "
                    f"d{outputs[j]}/d{states[i]} is {slopes[j, i]:.6g}, so a cycle would create energy."
                )
        if not tried:
            raise ModelError(f"The laws of '{self._label}' cannot be evaluated near its start. Give it `initial`.")

    def _sample(self, name: str, vary: bool, random: np.random.Generator) -> float:
        value = self._settled(name, self._values[name]) if name in self._values else None
        if isinstance(value, float) and not vary:
            return value
        return (value if isinstance(value, float) and value else 1.0) * random.uniform(0.7, 1.3)

    def _stiffness(self, point: dict[str, float], states: list[str], outputs: list[str]) -> np.ndarray | None:
        """d(outputs)/d(states) where the laws hold, found by Newton's method from `point`."""

        def at(term: Any, law: Law) -> float:
            return float(term.evaluate([np.float64(point[name]) for name in law.names], NUMPY))

        def slopes(names: Iterable[str]) -> np.ndarray:
            rows = [[at(w.slope(w.names.index(n)), w) if n in w.names else 0.0 for n in names] for w in self._laws]
            return np.array(rows)

        try:
            for _ in range(50):
                change = np.linalg.solve(slopes(outputs), [at(law.residual, law) for law in self._laws])
                point.update({name: point[name] - delta for name, delta in zip(outputs, change)})
                if np.all(np.abs(change) <= 1e-12 * np.abs([point[name] for name in outputs])):
                    result: np.ndarray = -np.linalg.solve(slopes(outputs), slopes(states))
                    return result if np.isfinite(result).all() else None
        except np.linalg.LinAlgError:
            pass
        return None


@lru_cache(maxsize=256)
def _laws_of_energy(energy: Any, letters: str) -> list[Law]:
    expression = parse_expression(energy)
    found = [_PORT_VARIABLE.fullmatch(each.name) for each in expression.free_symbols]
    states = sorted((int(match[2]), match[1]) for match in found if match and match[1] in letters)
    if not states or [number for number, _ in states] != list(range(1, len(states) + 1)):
        expected = " or ".join(f"{letter}1, {letter}2, ..." for letter in letters)
        raise ModelError(f'The energy "{energy}" must hold one state per port, numbered from 1: {expected}')
    return [
        law_between(symbol(f"{'e' if letter == 'q' else 'f'}{k}"), normalise(expression.diff(symbol(f"{letter}{k}"))))
        for k, letter in states
    ]


class CField(_StorageField):
    """Capacitive field: one law per port in e1, q1, e2, q2 and so on, a matrix with q = matrix*e, or an `energy`.

    From an energy E(q1, q2, ...), e_k = dE/dq_k. `initial` and `nominal` give one q per port.
    """

    kind = "C"

    def __init__(
        self,
        *laws: Any,
        energy: Any = None,
        initial: Sequence[Value] | None = None,
        nominal: Sequence[Value] | None = None,
        domain: str | Domain | None = None,
        **keywords: Value,
    ) -> None:
        super().__init__((), domain)
        self._store(laws, energy, "q", initial, nominal, keywords)


class IField(_StorageField):
    """Inertial field: laws in f1, p1 and so on, a matrix with p = matrix*f, or an `energy` with f_k = dE/dp_k."""

    kind = "I"

    def __init__(
        self,
        *laws: Any,
        energy: Any = None,
        initial: Sequence[Value] | None = None,
        nominal: Sequence[Value] | None = None,
        domain: str | Domain | None = None,
        **keywords: Value,
    ) -> None:
        super().__init__((), domain)
        self._store(laws, energy, "p", initial, nominal, keywords)


class ICField(_StorageField):
    """Mixed field, from laws or an `energy`: port k is inertial if p_k appears, and capacitive if q_k does."""

    kind = "IC"

    def __init__(
        self,
        *laws: Any,
        energy: Any = None,
        initial: Sequence[Value] | None = None,
        nominal: Sequence[Value] | None = None,
        **keywords: Value,
    ) -> None:
        super().__init__()
        self._store(laws, energy, "qp", initial, nominal, keywords)


class RS(Element):
    """A resistance whose loss leaves by a thermal port. Its law, in e and f, is that of `R`.

    The bond that points out carries the temperature `e2` and the entropy flow `f2` = e*f/e2. With `pseudo` it is a
    heat bond, and `f2` = e*f.
    """

    kind = "RS"
    _role = Role.RESISTANCE
    _sided = True
    _value_unit = "({e})/({f})"
    e = Variable(None, "effort")
    f = Variable(None, "flow")
    e2 = Variable("K", "temperature")
    f2 = Variable(None, "entropy flow, or heat flow")

    def __init__(self, value: Value, *, pseudo: bool = False, **keywords: Value) -> None:
        super().__init__()
        law = self._read(value, "e = value*f", keywords, ("e", "f", "e2"))
        conducts = law.output is not None and law.names[law.output] == "f"
        self._sockets = (Socket("e", "f", Claim.FREE, conducts), Socket("e2", "f2", Claim.FIXED, True))
        self._outlet_domain = DOMAINS["heat" if pseudo else "thermodynamic"]
        self._obey(law, read_law("f2 = e*f" if pseudo else "f2 = e*f/e2"))


class Converter(Element):
    """Joins two descriptions of one exchange, such as a pseudo bond and a true one. It passes causality as a TF does.

    `effort` relates e1 to e2, and `flow` relates f1 to f2. Either is an equality unless it is given.
    The bond that points in is port 1.
    """

    kind = "TF"
    _coupling = Coupling.PASSING
    _sided = True
    e1 = Variable(None, "effort on the bond that points in")
    f1 = Variable(None, "flow on the bond that points in")
    e2 = Variable(None, "effort on the bond that points out")
    f2 = Variable(None, "flow on the bond that points out")

    def __init__(self, *, effort: Any = "e2 = e1", flow: Any = "f2 = f1", **keywords: Value) -> None:
        super().__init__((Socket("e1", "f1"), Socket("e2", "f2")))
        laws = read_law(effort), read_law(flow)
        self._take(laws, keywords, ("e1", "f1", "e2", "f2"))
        for law, source, letter in zip(laws, (effort, flow), "ef"):
            if not {f"{letter}1", f"{letter}2"} <= set(law.names):
                raise ModelError(f'The law "{source}" of a Converter must relate {letter}1 to {letter}2.')
        self._obey(*laws)
