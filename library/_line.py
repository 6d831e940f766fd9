"""The transmission line, as a ladder of inductances and capacitances."""

from __future__ import annotations

from bondgraph import RS, C, Component, I, ModelError, One, Parameter, Port, R, State, Variable, Zero
from bondgraph.library._cells import count_cells, locate
from bondgraph.library._formulas import ROOM_TEMPERATURE, fixed, total


class TransmissionLine(Component):
    """The telegrapher's equations between the electrical ports `a` and `b`, with all values per metre:

        capacitance * du/dt = -di/dx        inductance * di/dt = -du/dx - resistance * i

    The current is in cell1 to cellN and the voltage on node0 to nodeN, of which the two ends hold half a cell's
    charge. With a `heat_capacity` the loss stays in the line as entropy, so that energy is conserved:

        ds/dt = resistance * i**2/T         T = temperature * exp(s/heat_capacity)

    A port that is left open carries no current. `Se(0)` shorts it.
    """

    length: Parameter = Parameter("m", "length", above=0)
    inductance: Parameter = Parameter("H/m", "series inductance", above=0)
    capacitance: Parameter = Parameter("F/m", "shunt capacitance", above=0)
    resistance: Parameter = Parameter("ohm/m", "series resistance", default=None, at_least=0)
    heat_capacity: Parameter = Parameter("J/(m K)", "heat capacity", default=None, above=0)
    temperature: Parameter = Parameter("K", "temperature at the start", default=ROOM_TEMPERATURE, above=0)
    cells: int = 20
    energy = Variable("J", "electric and magnetic energy")
    heat = Variable("J", "heat gained, if it has a heat capacity")
    entropy = Variable("J/K", "entropy gained, if it has a heat capacity")
    a, b = Port("electrical", optional=True), Port("electrical", optional=True)

    def __post_init__(self) -> None:
        if self.given("heat_capacity") and not self.given("resistance"):
            raise ModelError("A TransmissionLine with a heat_capacity needs a resistance to heat it.")
        self._nodes, self._cells = [self.add("node0", _Node(line=self))], []
        for number in range(1, count_cells(self) + 1):
            self._nodes.append(self.add(f"node{number}", _Node(line=self)))
            self._cells.append(self.add(f"cell{number}", _Section(line=self)))

    def build(self) -> None:
        self._pitch = self.length / self.cells
        self.connect(self.a, self._nodes[0].terminal)
        for before, cell, after in zip(self._nodes, self._cells, self._nodes[1:]):
            self.connect(before.terminal, cell.a)
            self.connect(cell.b, after.terminal)
        self.connect(self._nodes[-1].terminal, self.b)
        locate(self, self._nodes, 0.0, self._pitch)
        locate(self, self._cells, self._pitch / 2, self._pitch)
        self.equation("energy = sum", sum=total("x", x=[each.energy for each in (*self._nodes, *self._cells)]))
        if self.given("heat_capacity"):
            rise = total("(T - T0)", T=[cell.temperature for cell in self._cells], T0=self.temperature)
            self.equation("heat = heat_capacity*pitch*rise", pitch=self._pitch, rise=rise)
            self.equation("2*entropy = 2*sum", sum=total("x", x=[cell.entropy for cell in self._cells]))


class _Part(Component):
    line: TransmissionLine
    position = Variable("m", "distance from the port a")
    energy = Variable("J", "energy of its field")


class _Node(_Part):
    voltage: State = State("V", "voltage", default=0.0)
    charge = Variable("C", "charge")
    terminal = Port("electrical")

    def build(self) -> None:
        line = self.line
        at_end = self is line._nodes[0] or self is line._nodes[-1]
        capacitance = line.capacitance * line._pitch * fixed(0.5 if at_end else 1.0)
        store = self.add("store", C(capacitance, initial=capacitance * self.voltage, nominal=capacitance))
        self.connect(self.terminal, self.add("balance", Zero()), store)
        self.equation("voltage = e", e=store.e)
        self.equation("charge = q", q=store.q)
        self.equation("energy = charge*voltage/2")


class _Section(_Part):
    current: State = State("A", "current towards the port b", default=0.0)
    flux = Variable("Wb", "magnetic flux")
    temperature = Variable("K", "temperature")
    entropy = Variable("J/K", "entropy gained")
    entropy_production = Variable("W/K", "entropy produced by its resistance")
    a, b = Port("electrical"), Port("electrical")

    def build(self) -> None:
        line = self.line
        inductance, path = line.inductance * line._pitch, self.add("path", One())
        at_one_volt = line._pitch * (line.inductance * line.capacitance) ** 0.5
        coil = self.add("coil", I(inductance, initial=inductance * self.current, nominal=at_one_volt))
        self.connect(self.a, path, self.b)
        self.connect(path, coil)
        self.equation("current = f", f=coil.f)
        self.equation("flux = p", p=coil.p)
        self.equation("energy = flux*current/2")
        if line.given("heat_capacity"):
            capacity = line.heat_capacity * line._pitch
            loss = self.add("loss", RS(line.resistance * line._pitch))
            body = self.add("body", C("e = T0*exp(q/c)", T0=line.temperature, c=capacity, nominal=0.03 * capacity))
            self.connect(path, loss, body)
            self.equation("temperature = e", e=body.e)
            self.equation("entropy = q", q=body.q)
            self.equation("entropy_production = f", f=loss.f2)
        elif line.given("resistance"):
            self.connect(path, self.add("loss", R(line.resistance * line._pitch)))
