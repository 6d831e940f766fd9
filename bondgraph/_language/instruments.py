"""Where a model meets a log: sensors, and inputs in a unit of their own."""

from __future__ import annotations

from bondgraph._errors import ModelError
from bondgraph._language.component import Component, as_signal
from bondgraph._language.declarations import FaultMode, Parameter, SignalInput, Variable
from bondgraph._language.signals import Reference, Value
from bondgraph._language.statements import Relation, Role
from bondgraph._symbolic.law import read_law
from bondgraph._units import Scale, conversion


class _Instrument(Component):
    """Its name stands for a number in its own unit. The signal that it gives to other components is in SI."""

    _unit: str | None

    def _settle_unit(self, name: str, expected: str | None) -> str | None:
        try:
            self._scale = Scale(1.0, 0.0, (), "") if self._unit is None else conversion(str(self._unit), expected)
        except ModelError as error:
            raise ModelError(f"The unit of '{name}': {error}.") from None
        si = self._unit if self._scale[:2] == (1.0, 0.0) else self._scale.si
        self.declare("output", Variable(expected if self._unit is None else si, "the same in SI"))
        return expected if self._unit is None else self._unit

    def _give_output(self) -> None:
        self.equation(f"output = {self._scale.factor!r}*{self._bare} + {self._scale.offset!r}")


class Sensor(_Instrument):
    """Reads any variable, given as an attribute or by its dotted name: reading = variable + bias.

    With `unit`, its results, logs, noise and bias are in that unit. As a signal it is always in SI.
    """

    variable = SignalInput(None, "what is measured")
    reading = Variable(None, "what the sensor shows", logged=True)
    output = Variable(None, "the same in SI")
    bias = FaultMode("offset of the reading")

    def __init__(self, variable: Value = None, *, unit: str | None = None) -> None:
        self._begin()
        self._unit = unit
        self.variable = variable

    @property
    def _bare(self) -> str:
        return "reading"

    def _christen(self, name: str) -> None:
        super()._christen(name)
        measured = self._values.get("variable")
        if isinstance(measured, float):
            raise ModelError(f"Sensor '{name}' needs a variable to read, such as tank.level, not a number.")
        declared = measured.component._declaration(measured.name) if isinstance(measured, Reference) else None
        unit = self._settle_unit(name, declared.unit if declared else None)
        self.declare("variable", SignalInput(unit, "what is measured"))
        self.declare("reading", Variable(unit, "what the sensor shows", logged=True))
        self.declare("bias", FaultMode("offset of the reading", unit=unit))

    def build(self) -> None:
        self._read(self.variable)

    def _read(self, measured: Value) -> None:
        law = read_law(f"reading = (variable - {self._scale.offset!r})/{self._scale.factor!r} + bias")
        self._body.statements.append(Relation(law, {"variable": measured}, Role.SENSOR))
        self._give_output()


class Input(_Instrument):
    """An input of the model with a name and, if wanted, a `unit` of its own. As a signal it is always in SI.

    Add it and use it as a signal, or give it in place of a number: `FlowSource(flow=Input(60, unit="kg/min"))`.
    """

    value = Parameter(None, "the command", input=True)
    output = Variable(None, "the same in SI")

    def __init__(self, value: Value, *, unit: str | None = None) -> None:
        self._begin()
        self._unit = unit
        self.value = value

    @property
    def _bare(self) -> str:
        return "value"

    def _christen(self, name: str) -> None:
        self.declare("value", Parameter(self._settle_unit(name, None), "the command", input=True))
        if not self.given("value") or as_signal(self._values["value"], f"'{name}'") is not None:
            raise ModelError(f"Input '{name}' needs a number as its usual value.")
        super()._christen(name)

    def build(self) -> None:
        self._give_output()
