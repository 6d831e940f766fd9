"""The eleven elements of a bond graph. An element is its ports, its acausal laws and the causalities it accepts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from enum import Enum, IntEnum
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import sympy

from bondgraph._errors import ModelError, nearest
from bondgraph._language.component import Component
from bondgraph._language.connections import Terminal
from bondgraph._language.declarations import Declaration, Parameter, State, Variable
from bondgraph._language.domains import Domain, domain_named
from bondgraph._language.signals import Value
from bondgraph._language.statements import Body, Relation, Role
from bondgraph._symbolic.law import Law, law_between, read_law
from bondgraph._symbolic.parser import symbol
from bondgraph._units import is_quantity


class Claim(IntEnum):
    """How firmly a port asks for its causality. Assignment serves the claims in this order."""

    FIXED = 0
    STORE = 1
    FREE = 2


class Coupling(Enum):
    """How an element ties the causalities of its bonds together."""

    COMMON_EFFORT = "exactly one bond brings the effort"
    COMMON_FLOW = "exactly one bond brings the flow"
    PASSING = "one bond brings an effort, the other a flow"
    CROSSING = "both bonds bring an effort, or both a flow"


class Socket(NamedTuple):
    """A port of an element: the names of its variables, and the causality that it asks for.

    `takes_effort` is the causality wanted. `stored` names the integral of the variable that it takes. `reverses` is
    the variable that changes sign if the bond is drawn out of the port, so that a passive element stays passive.
    """

    effort: str
    flow: str
    claim: Claim | None = None
    takes_effort: bool = True
    stored: str | None = None
    reverses: str | None = None


class Probe(Declaration):
    """A term, always zero, that is added to a source's law so that a model can be linearised about that source."""


PROBE = "(probe)"
_ANY_PARAMETER = Parameter(None, "a keyword of the law")
_COEFFICIENT = Parameter(None, "the coefficient of the linear law")
_IMPOSED = Parameter(None, "the value imposed", input=True)
_ANY_PROBE = Probe(None, "a deviation from the law")


@lru_cache(maxsize=4096)
def _body_of(laws: tuple[tuple[Law, Role, bool], ...]) -> Body:
    """Elements with the same laws share one body, which keeps a large model small."""
    return Body(statements=[Relation(law, {}, role, invertible) for law, role, invertible in laws])


class Element(Component, Terminal):
    """A node of the bond graph."""

    kind: ClassVar[str]
    _coupling: ClassVar[Coupling | None] = None
    _role: ClassVar[Role] = Role.DEFINITION
    _sided: ClassVar[bool] = False  # the bond that points in is port 1, the one that points out is port 2
    _value_unit: ClassVar[str] = ""  # in terms of a domain's {e} and {f}

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __init__(self, sockets: Sequence[Socket] = (), domain: str | Domain | None = None) -> None:
        self._begin()
        self._body = _body_of(())
        self._sockets = sockets
        self._domain = None if domain is None else domain_named(domain)
        self._outlet_domain: Domain | None = None  # of port 2, where the element itself settles it
        self._nominals: dict[str, Value] = {}

    def _editable(self) -> Body:
        raise ModelError(f"'{self._label}' is an element, so it holds no parts. Use a Model or a Component for that.")

    def _terminals(self, outward: bool) -> list[Any]:
        return [self]

    def _unit_of(self, name: str) -> tuple[int, str] | None:
        """The port whose domain settles the unit of a name, and that unit in terms of the domain's {e} and {f}."""
        for position, socket in enumerate(self._sockets):
            if name in (socket.effort, socket.flow):
                return position, "{e}" if name == socket.effort else "{f}"
            if name == socket.stored:
                return position, "({e})*s" if socket.takes_effort else "({f})*s"
        return (0, self._value_unit) if name == "value" and self._value_unit else None

    def _obey(self, *laws: Law, invertible: bool = True) -> None:
        earlier = [
            (each.law, each.role, each.invertible) for each in self._body.statements if isinstance(each, Relation)
        ]
        self._body = _body_of((*earlier, *((law, self._role, invertible) for law in laws)))

    def _take(self, laws: Iterable[Law], keywords: Mapping[str, Value], own: Iterable[str]) -> None:
        """Make parameters of the keywords, once every name in the laws is accounted for."""
        names, own = {name for law in laws for name in law.names}, {*own, "t"}
        for name in sorted(names - own - set(keywords)):
            hint = nearest(name, [*sorted(own), *keywords])
            raise ModelError(f"The law of {self.kind} uses the unknown name '{name}'. {hint} Or give it: {name}=...")
        for name, value in keywords.items():
            if name in own:
                raise ModelError(f"'{name}' is a variable of {self.kind}, so it cannot be a keyword of its law.")
            if name not in names:
                raise ModelError(
                    f"{self.kind} has no keyword '{name}'. {nearest(name, self._keyword_names(names - own))}"
                )
            self._extra[name] = _ANY_PARAMETER
            self._values[name] = value

    def _keyword_names(self, in_law: Iterable[str]) -> list[str]:
        code = type(self).__init__.__code__
        return [*sorted(in_law), *code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]]

    def _read(self, value: Value, linear: str, keywords: Mapping[str, Value], own: Sequence[str]) -> Law:
        """The law that the first argument gives: itself, or else `linear` with it as the parameter `value`."""
        if isinstance(value, sympy.Eq) or (isinstance(value, str) and not is_quantity(value)):
            law = read_law(value)
            self._take([law], keywords, own)
            if not set(own) & set(law.names):
                raise ModelError(f'The law "{value}" of {self.kind} holds none of its variables ({", ".join(own)}).')
            return law
        if keywords:
            self._take([], keywords, own)
        self._extra["value"] = _IMPOSED if isinstance(self, _Source) else _COEFFICIENT
        self._values["value"] = value
        return read_law(linear)


class _OnePort(Element):
    e = Variable(None, "effort")
    f = Variable(None, "flow")


_RESISTANCE = (Socket("e", "f", Claim.FREE, takes_effort=False, reverses="f"),)
_CONDUCTANCE = (Socket("e", "f", Claim.FREE, takes_effort=True, reverses="f"),)


class R(_OnePort):
    """Resistance: e = value*f, or a law in e and f such as "e = k*f*abs(f)".

    With `invertible=False` the law is only ever solved for the variable on its left, or within a loop.
    """

    kind = "R"
    _role = Role.RESISTANCE
    _value_unit = "({e})/({f})"

    def __init__(
        self, value: Value, *, invertible: bool = True, domain: str | Domain | None = None, **keywords: Value
    ) -> None:
        super().__init__(_RESISTANCE, domain)
        law = self._read(value, "e = value*f", keywords, ("e", "f"))
        if not invertible and law.output is None:
            raise ModelError(f'A law that is not invertible must be written "e = ..." or "f = ...", not "{value}".')
        if "e" not in law.names or (law.output is not None and law.names[law.output] == "f"):
            self._sockets = _CONDUCTANCE
        self._obey(law, invertible=invertible)


class _Store(_OnePort):
    _role = Role.STORE

    def _store(self, name: str, initial: Value, nominal: Value) -> None:
        self._values[name] = initial
        if nominal is not None:
            self._nominals[name] = nominal


class C(_Store):
    """Capacitance: der(q) = f, with e = q/value or a law in e and q.

    `initial` is q at the start. `nominal` is its usual size, which scales the solver's absolute tolerance.
    """

    kind = "C"
    _value_unit = "({f})*s/({e})"
    _SOCKETS = (Socket("e", "f", Claim.STORE, takes_effort=False, stored="q", reverses="f"),)
    q = State(None, "displacement", default=0.0)

    def __init__(
        self,
        value: Value,
        *,
        initial: Value = 0.0,
        nominal: Value = None,
        domain: str | Domain | None = None,
        **keywords: Value,
    ) -> None:
        super().__init__(self._SOCKETS, domain)
        self._obey(self._read(value, "e = q/value", keywords, ("e", "q")))
        self._store("q", initial, nominal)


class I(_Store):  # noqa: E742
    """Inertia: der(p) = e, with f = p/value or a law in f and p. `initial` and `nominal` are values of p."""

    kind = "I"
    _value_unit = "({e})*s/({f})"
    _SOCKETS = (Socket("e", "f", Claim.STORE, takes_effort=True, stored="p", reverses="e"),)
    p = State(None, "momentum", default=0.0)

    def __init__(
        self,
        value: Value,
        *,
        initial: Value = 0.0,
        nominal: Value = None,
        domain: str | Domain | None = None,
        **keywords: Value,
    ) -> None:
        super().__init__(self._SOCKETS, domain)
        self._obey(self._read(value, "f = p/value", keywords, ("f", "p")))
        self._store("p", initial, nominal)


class _Source(_OnePort):
    _role = Role.SOURCE
    _imposes: ClassVar[str]

    def __init__(self, value: Value, *, domain: str | Domain | None = None, **keywords: Value) -> None:
        super().__init__((Socket("e", "f", Claim.FIXED, takes_effort=self._imposes == "f"),), domain)
        law = self._read(value, f"{self._imposes} = value", keywords, ("e", "f"))
        if self._imposes not in law.names:
            raise ModelError(f'The law of {self.kind} must give {self._imposes}, as in "{self._imposes} = sin(t)".')
        if self._extra.get("value") is not _IMPOSED:
            self._extra[PROBE] = _ANY_PROBE
            law = _probed(law, self._imposes)
        self._obey(law)

    @property
    def _output(self) -> str:
        return self._imposes if PROBE in self._extra else "value"


@lru_cache(maxsize=4096)
def _probed(law: Law, name: str) -> Law:
    imposed = symbol(name)
    return law_between(imposed, imposed - law.residual.expression.xreplace({imposed: imposed - symbol(PROBE)}))


class Se(_Source):
    """Source of effort: e = value, or a law such as "e = 2*sin(3*t)". A plain value is an input of the model."""

    kind = "Se"
    _imposes = "e"
    _value_unit = "{e}"

    def __init__(self, value: Value, *, domain: str | Domain | None = None, **keywords: Value) -> None:
        super().__init__(value, domain=domain, **keywords)


class Sf(_Source):
    """Source of flow: f = value, or a law such as "f = k*sqrt(h)". A plain value is an input of the model."""

    kind = "Sf"
    _imposes = "f"
    _value_unit = "{f}"

    def __init__(self, value: Value, *, domain: str | Domain | None = None, **keywords: Value) -> None:
        super().__init__(value, domain=domain, **keywords)


class _TwoPort(Element):
    _role = Role.SOURCE
    _sided = True
    _SOCKETS = (Socket("e1", "f1"), Socket("e2", "f2"))
    e1 = Variable(None, "effort on the bond that points in")
    f1 = Variable(None, "flow on the bond that points in")
    e2 = Variable(None, "effort on the bond that points out")
    f2 = Variable(None, "flow on the bond that points out")

    def _couple(self, value: Value, keywords: Mapping[str, Value], modulus: str, laws: Sequence[str]) -> None:
        law = self._read(value, f"{modulus} = value", keywords, (modulus,))
        if self._extra.get("value") is _COEFFICIENT:
            modulus = "value"
        else:
            self._extra[modulus] = Variable(None, "modulus")
            self._obey(law)
        self._obey(*(read_law(text.format(modulus)) for text in laws))


class TF(_TwoPort):
    """Transformer: e1 = m*e2 and f2 = m*f1. The modulus is the value, a signal, or a law "m = ..."."""

    kind = "TF"
    _coupling = Coupling.PASSING

    def __init__(self, value: Value, **keywords: Value) -> None:
        super().__init__(self._SOCKETS)
        self._couple(value, keywords, "m", ("e1 = {}*e2", "f2 = {}*f1"))


class GY(_TwoPort):
    """Gyrator: e1 = r*f2 and e2 = r*f1. The modulus is the value, a signal, or a law "r = ..."."""

    kind = "GY"
    _coupling = Coupling.CROSSING

    def __init__(self, value: Value, **keywords: Value) -> None:
        super().__init__(self._SOCKETS)
        self._couple(value, keywords, "r", ("e1 = {}*f2", "e2 = {}*f1"))


class Zero(Element):
    """0-junction: one common effort `e`; the flows pointing in sum to those pointing out."""

    kind = "0"
    _coupling = Coupling.COMMON_EFFORT
    e = Variable(None, "common effort")

    def __init__(self, *, domain: str | Domain | None = None) -> None:
        super().__init__((), domain)


class One(Element):
    """1-junction: one common flow `f`; the efforts pointing in sum to those pointing out."""

    kind = "1"
    _coupling = Coupling.COMMON_FLOW
    f = Variable(None, "common flow")

    def __init__(self, *, domain: str | Domain | None = None) -> None:
        super().__init__((), domain)


class _Detector(_OnePort):
    _role = Role.SENSOR
    _detects = True
    output = Variable(None, "the reading", logged=True)

    def _detect(self, read: str, conjugate: str) -> None:
        self._sockets = (Socket("e", "f", Claim.FIXED, takes_effort=read == "e"),)
        self._obey(read_law(f"output = {read}"), read_law(f"{conjugate} = 0"))

    def _unit_of(self, name: str) -> tuple[int, str] | None:
        read = "e" if self._sockets[0].takes_effort else "f"
        return super()._unit_of(read if name == "output" else name)


class De(_Detector):
    """Effort detector: reads the effort of a 0-junction and draws no flow. Its name stands for the reading."""

    kind = "De"

    def __init__(self) -> None:
        super().__init__()
        self._detect("e", "f")


class Df(_Detector):
    """Flow detector: reads the flow of a 1-junction and takes no effort. Its name stands for the reading."""

    kind = "Df"

    def __init__(self) -> None:
        super().__init__()
        self._detect("f", "e")
