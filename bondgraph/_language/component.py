"""The base of everything that can be added to a model."""

from __future__ import annotations

import difflib
import inspect
import re
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, dataclass_transform

import sympy

from bondgraph._errors import ModelError, UnknownKeyword, listing, nearest, spelt_right
from bondgraph._language.connections import join
from bondgraph._language.declarations import REQUIRED, Declaration, Each, Parameter, SignalInput, State
from bondgraph._language.ports import Port
from bondgraph._language.signals import Arithmetic, Family, Formula, Named, Reference, Signal, Value
from bondgraph._language.statements import Body, Guess, Reader, Relation, Role, Start, Step, Tracing, Transport, Trigger
from bondgraph._symbolic.law import RESULT, Law, law_between, read_formula, read_law
from bondgraph._symbolic.parser import parse_equation, parse_expression, symbol
from bondgraph._units import split_quantity

Part = TypeVar("Part", bound="Component")

_NAME = re.compile(r"[^.\s]+( [^.\s]+)*")


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(Parameter, SignalInput, State, Each))
class _Declarative(Arithmetic):
    """Tells editors and type checkers that the annotated attributes of a subclass are its keywords."""


class Component(_Declarative):
    """A part of a plant. A subclass declares its parameters, ports and fault modes, and draws its graph in `build`.

    Parameters and states are its keywords. So is any other annotated attribute, which is kept as it is given.
    A variable named `output` is what the component stands for where a signal is expected.
    """

    _declared: ClassVar[dict[str, Declaration]] = {}
    _families: ClassVar[dict[str, Each]] = {}
    _ports: ClassVar[tuple[str, ...]] = ()
    _options: ClassVar[dict[str, Any]] = {}
    _keywords: ClassVar[dict[str, Any]] = {}

    shared_as: ClassVar[str | None] = None
    """If set, the component need not be added: it joins the model under this name when another one reads it."""

    def __init_subclass__(cls) -> None:
        members: dict[str, Any] = {}
        for base in reversed(cls.__mro__):
            annotated = inspect.get_annotations(base)
            members |= {name: REQUIRED for name in annotated if "ClassVar" not in str(annotated[name])}
            members |= {
                name: value
                for name, value in vars(base).items()
                if name in members or isinstance(value, Declaration | Each | Port)
            }
        members = {name: value for name, value in members.items() if not name.startswith("_")}
        if taken := [name for name in members if callable(vars(Component).get(name))]:
            raise ModelError(f"{cls.__name__} cannot declare {listing(taken)}: components have a method of that name.")
        cls._declared = {name: value for name, value in members.items() if isinstance(value, Declaration)}
        cls._families = {name: value for name, value in members.items() if isinstance(value, Each)}
        cls._ports = tuple(name for name, value in members.items() if isinstance(value, Port))
        cls._options = {k: v for k, v in members.items() if not isinstance(v, Declaration | Each | Port)}
        cls._keywords = {name: value.default for name, value in cls._declared.items() if value.is_keyword}
        cls._keywords |= dict.fromkeys(cls._families) | cls._options
        if "__init__" not in vars(cls) and cls.__init__ is Component.__init__:
            cls.__signature__ = _signature(cls._keywords)  # type: ignore[attr-defined]
        else:
            cls.__signature__ = None  # type: ignore[attr-defined]
        if "__init__" in vars(cls):
            cls.__init__ = spelt_right(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, *unnamed: object, **values: Any) -> None:
        self._begin()
        kind = type(self).__name__
        if unnamed:
            raise ModelError(f"{kind} takes its arguments by keyword: {listing(self._keywords)}.")
        for name, value in values.items():
            if name not in self._keywords:
                raise UnknownKeyword(f"{kind} has no keyword '{name}'. {nearest(name, self._keywords)}")
            setattr(self, name, value)
        missing = [name for name, default in self._keywords.items() if default is REQUIRED and values.get(name) is None]
        if missing:
            raise ModelError(f"{kind} needs {listing(missing)}.")
        self.__post_init__()

    def __post_init__(self) -> None:
        """Runs once the keywords are set. Parts added here, unlike those of `build`, can be reached as attributes."""

    def _begin(self) -> None:
        self._label = type(self).__name__
        self._added = False
        self._driven: Collection[str] = ()
        self._values: dict[str, Value] = {}
        self._quantities: dict[str, str] = {}
        self._extra: dict[str, Declaration] = {}
        self._body = Body()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} '{self._label}'>" if self._added else f"<{type(self).__name__}>"

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            return self._lookup(name)

        def __setattr__(self, name, value):
            if name[0] != "_" and name in self.__dict__.get("_extra", ()):
                return self._assign(name, value)
            fresh = name[0] != "_" and self.__dict__.get("_added") and not hasattr(self, name)
            if (
                fresh
                and isinstance(value, int | float | str)
                and (close := difflib.get_close_matches(name, self._keywords, 1, 0.75))
            ):
                raise ModelError(f"'{self._label}' has no '{name}'. Did you mean '{close[0]}'?")
            return object.__setattr__(self, name, value)

    def _lookup(self, name: str) -> Any:
        if name.startswith("_") or "_extra" not in self.__dict__:
            raise AttributeError(name)
        if name in self._extra:
            return Reference(self, name)
        if name in self._body.parts:
            return self._body.parts[name]
        choices = [*self._declared, *self._extra, *self._families, *self._ports, *self._body.parts]
        raise UnknownAttribute(f"'{self._label}' has no '{name}'. {nearest(name, choices)}")

    def __getitem__(self, name: str) -> Any:
        """A part, port, variable or parameter, by its dotted name."""
        if not isinstance(name, str):
            raise ModelError(f"'{self._label}' finds its parts by name, not by {name!r}.")
        head, _, rest = name.partition(".")
        found = self._lookup(head) if head in self._body.parts or head in self._extra else getattr(self, head)
        if rest and not isinstance(found, Component | Family):
            raise ModelError(f"'{self._label}' has no '{name}'.")
        return found[rest] if rest else found

    # What a subclass writes in `build`

    def build(self) -> None:
        """Add the component's parts and equations. It runs afresh at each compilation."""

    def add(self, name: str, component: Part) -> Part:
        """Add a part under a name, and return it."""
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise ModelError(f'{name!r} cannot name a part: a name is a text without dots, as in add("tank", ...).')
        if not isinstance(component, Component):
            hint = f" Write {component.__name__}(...)." if isinstance(component, type) else ""
            raise ModelError(f"'{name}' must be a component, not {component!r:.60}.{hint}")
        if name in self._body.parts:
            raise ModelError(f"'{self._label}' already has a part named '{name}'.")
        component._christen(name)
        self._editable().parts[name] = component
        return component

    def connect(self, *chain: Any) -> None:
        """Join each item to the next: an outlet to an inlet, or a signal to what it drives."""
        if len(chain) < 2:
            raise ModelError("connect() needs at least two things to join.")
        joined = Body()
        for first, second in pairwise(chain):
            join(first, second, joined)
        self._editable().links.extend(joined.links)
        self._editable().drives.extend(joined.drives)

    def equation(self, law: Any, /, **bindings: Value) -> None:
        """State an acausal equation between signals. Its names are the keywords, then the component's own.

        `der(x)` is the time derivative of x.
        """
        parsed = read_law(law)
        self._check_names([parsed], bindings, law)
        self._editable().statements.append(Relation(parsed, bindings, Role.DEFINITION))

    def formula(self, expression: Any, /, **bindings: Value) -> Signal:
        """A signal computed from others, with names as in `equation`."""
        law = read_formula(expression)
        self._check_names([law], bindings, expression)
        return Formula(law, bindings, self)

    def start(self, name: str | Reference, value: Value, *, guess: bool = False) -> None:
        """Work out a start value. In `value`, a variable stands for its own value at the start.

        A `guess` binds nothing: it tells a numerical solve where to begin. It may be for a variable of a part.
        """
        variable = name if isinstance(name, Reference) else Reference(self, name)
        if variable.component._declaration(variable.name) is None or not (guess or variable.component is self):
            raise ModelError(f"'{self._label}' has no variable '{name}'. {nearest(str(name), self._declared)}")
        self._editable().statements.append(Guess(variable, value) if guess else Start(variable.name, value))

    def when(self, condition: Any, /, *assignments: str, stop: bool = False, **bindings: Value) -> None:
        """Each time `condition` becomes true, and at the start if it is, make assignments such as "y = 1 - y".

        They set states, discrete or not, from the values just before the event. `stop` ends the run.
        """
        test = Formula(read_formula(condition), bindings, self)
        updates = self._assignments(assignments, bindings, test.law)
        self._editable().statements.append(Trigger(str(condition), test, assignments=updates, stop=stop))

    def every(self, period: Value, /, *assignments: str, step: Step | None = None, **bindings: Value) -> None:
        """At 0 and once per period, make assignments as `when` does, or call `step`.

        `step` takes a `Sample` and returns new values for the component's discrete states, by name.
        """
        updates = self._assignments(assignments, bindings)
        self._editable().statements.append(Trigger("sample", period=period, assignments=updates, step=step))

    def require(self, condition: Any, message: str, /, **bindings: Value) -> None:
        """Stop a run with a `SolverError` that gives `message` as soon as `condition` fails."""
        broken = _negation(condition)
        self._check_names([broken], bindings, condition)
        self._editable().statements.append(Trigger(message, Formula(broken, bindings, self), fail=True))

    def expect(self, condition: Any, message: str, /, **bindings: Value) -> None:
        """Give a `ModelWarning` with `message` the first time in a run that `condition` fails, and carry on."""
        broken = _negation(condition)
        self._check_names([broken], bindings, condition)
        self._editable().statements.append(Trigger(message, Formula(broken, bindings, self), warn=True))

    def retard(
        self,
        output: Reference,
        signal: Value,
        *,
        by: Value,
        clock: Value = None,
        initial: Value = None,
        slope: Value = 0,
        layers: Iterable[tuple[Value, Value, Value]] = (),
    ) -> None:
        """Make `output` what `signal` was when `clock` stood lower by `by`. The clock is time unless it is given.

        A clock starts at 0 and never falls. Before the start the signal was `initial + slope*clock`; `initial` is
        by default its value at the start. `layers` replace the oldest of that past, in the order in which they leave.
        Each is its extent on the clock and the values at its two ends, between which it is a straight line.
        """
        self._editable().statements.append(Transport(output, signal, by, clock, initial, slope, tuple(layers)))

    def given(self, name: str) -> bool:
        """Whether the user gave that keyword a value, or drove it with a signal."""
        return name in self._values or self.driven(name)

    def driven(self, name: str) -> bool:
        """Whether a signal drives that parameter."""
        return name in self._driven or isinstance(self._values.get(name), Signal)

    def declare(self, name: str, declaration: Declaration) -> Reference:
        """Give this one instance a parameter or variable, or another unit for one that its class declares."""
        self._extra[name] = declaration
        return Reference(self, name)

    def _step_when(self, condition: Any, step: Step, /, **bindings: Value) -> None:
        """As `when`, by a function like that of `every`. Its memory holds the component's "trace", if it keeps one."""
        test = Formula(read_formula(condition), bindings, self)
        self._editable().statements.append(Trigger(str(condition), test, step=step))

    def _trace(self, signals: Iterable[Value], reader: Reader, *, keep: bool = True) -> None:
        """Give results a distribution. If they `keep` the signals, they do so about once per step of the solver."""
        self._editable().statements.append(Tracing(tuple(signals), reader, keep))

    # What the compiler reads

    def _editable(self) -> Body:
        return self._body

    def _declaration(self, name: str) -> Declaration | None:
        found = self._extra.get(name) or self._declared.get(name)
        if found is None and (family := self._families.get(name.partition(".")[0])) and "." in name:
            return family.member
        return found

    @property
    def _output(self) -> str | None:
        """The name of the variable that the component stands for where a signal is expected."""
        return "output" if self._declaration("output") else None

    @property
    def _bare(self) -> str | None:
        """The variable that goes by the component's own name in results and logs."""
        return self._output

    def _offered(self) -> dict[str, Any]:
        """Its ports, by name."""
        return {name: getattr(self, name) for name in self._ports}

    def _terminals(self, outward: bool) -> list[Any]:
        """Where a bond can leave the component, or enter it. Of two like ports, the first is the way in."""
        ports = self._offered()
        kinds = {port.kind if isinstance(port, Port) else None for port in ports.values()}
        if len(ports) == 2 and len(kinds) == 1 and not {"inlet", "outlet"} & set(ports):
            return [list(ports.values())[outward]]
        return [port for name, port in ports.items() if name != ("inlet" if outward else "outlet")]

    def _assign(self, name: str, value: Value) -> None:
        declaration = self._declaration(name)
        if declaration is None or not declaration.is_keyword:
            raise ModelError(f"'{self._label}.{name}' is worked out by the model and cannot be set.")
        if value is None:
            self._values.pop(name, None)
        else:
            self._values[name] = self._settled(name, value) if self._added else value

    def _christen(self, name: str) -> None:
        """Values are checked here rather than on construction, so that an error can name the component."""
        self._label = name
        self._values = {key: self._settled(key, value) for key, value in self._values.items()}
        self._added = True

    def _settled(self, name: str, value: Value) -> Value:
        """A value as a number in the declared unit, or as a signal."""
        what = f"'{self._label}.{name}'"
        declaration = self._declaration(name)
        assert declaration is not None
        if isinstance(value, str) and isinstance(declaration, SignalInput):
            return Named(value)
        if (signal := as_signal(value, what)) is not None:
            return signal
        result = declaration.checked(value, what)
        if (unit := split_quantity(value)[1]) is not None:
            self._quantities[name] = unit
        return result

    def _check_names(self, laws: Iterable[Law], bindings: Mapping[str, Value], source: Any) -> None:
        names = {plain_name(name) for law in laws for name in law.names} - {RESULT}
        known = [*bindings, *self._declared, *self._extra, "t"]
        for name in sorted(names):
            if name not in known:
                raise ModelError(
                    f"'{self._label}': \"{source}\" uses the unknown name '{name}'. {nearest(name, known)}"
                )
        for name in bindings:
            if name not in names:
                raise ModelError(f"'{self._label}': \"{source}\" does not use '{name}'. {nearest(name, names)}")

    def _assignments(
        self, texts: Iterable[str], bindings: Mapping[str, Value], *others: Law
    ) -> tuple[tuple[Reference, Formula], ...]:
        updates, laws = [], list(others)
        for text in texts:
            left, right = parse_equation(text)
            target = bindings.get(str(left), Reference(self, str(left)))
            if not left.is_Symbol or not isinstance(target, Reference):
                raise ModelError(f"'{self._label}': the left of \"{text}\" must be the state that it sets.")
            value = law_between(symbol(RESULT), right)
            updates.append((target, Formula(value, bindings, self)))
            laws += [value, law_between(symbol(RESULT), left)]
        self._check_names(laws, bindings, "; ".join(texts) or "its condition")
        return tuple(updates)


class UnknownAttribute(ModelError, AttributeError):
    """A component has no part or variable of that name."""


def plain_name(name: str) -> str:
    """x for "der(x)", and any other name as it is."""
    return name[4:-1] if name.startswith("der(") else name


def as_signal(value: Value, what: str) -> Signal | None:
    """The signal that a value stands for, or None if it is meant as a number."""
    if isinstance(value, float | int | str):
        return None
    if isinstance(value, Signal):
        return value
    if isinstance(value, Component):
        if value._output is None:
            variables = listing([*value._declared, *value._extra], "or")
            raise ModelError(f"{what} is given the whole of '{value._label}'. Give one of its variables: {variables}.")
        return Reference(value, value._output)
    if isinstance(value, Family):
        raise ModelError(f'{what} is given {value!r} without a key. Pick one, as in {value!r}["A"].')
    if isinstance(value, sympy.Basic) and value.free_symbols:
        law = read_formula(value)
        if strangers := set(law.names) - {RESULT, "t"}:
            raise ModelError(f"{what} may depend on bg.t alone, not on {listing(sorted(strangers))}.")
        return Formula(law, {})
    return None


@lru_cache(maxsize=1024)
def _negation(condition: Any) -> Law:
    return law_between(symbol(RESULT), 1 - parse_expression(condition))


def _signature(keywords: Mapping[str, Any]) -> inspect.Signature:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Signature([inspect.Parameter(name, kind, default=value) for name, value in keywords.items()])
