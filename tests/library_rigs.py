"""A rig for every component of the library, on which tests/library/test_contract.py tries it.

A rig says what its plant holds and what it is supplied with, from the definitions of those things and not from the
bonds that carry them. A new component adds a line to RIGS.
"""

from dataclasses import dataclass, field

import bondgraph as bg
from bondgraph import library as lib

HEAT_OF_REACTION = -2e4  # J per mole of B, in 2 A -> B, where A has one atom of a kind and B two
_DATUM = 298.15


@dataclass
class Rig:
    """`held` and `supplied` map mass, energy and atoms to a signal: the amount, and the rate at which it comes in.

    `cases` gives the keywords of `simulate`. `outside` gives the error for each case beyond the component's validity.
    """

    model: bg.Model
    cases: dict
    held: dict = field(default_factory=dict)
    supplied: dict = field(default_factory=dict)
    outside: dict = field(default_factory=dict)
    period: float | None = None  # of a sampled component
    flow: str | None = None  # positive in the case "forward" and negative in "reverse flow"


def _species():
    return [
        lib.Species("S", molar_mass=0.03, density=1000, heat_capacity=75),
        lib.Species("A", molar_mass=0.04, density=800, heat_capacity=60),
        lib.Species("B", molar_mass=0.08, density=1100, heat_capacity=100),
    ]


MEDIA = {
    "Liquid": lambda: lib.Liquid(species=["A", "B", "G"]),
    "LiquidMixture": lambda: lib.LiquidMixture(species=_species()),
    "Solution": lambda: lib.Solution(species=_species(), solvent="S"),
    "IdealGas": lambda: lib.IdealGas(species=_species()),
    "VanDerWaalsGas": lambda: lib.VanDerWaalsGas(
        species=_species(), attraction=dict.fromkeys("SAB", 0.2), covolume=dict.fromkeys("SAB", 4e-5)
    ),
    "RealGas": lambda: lib.RealGas(species=_species(), equation_of_state="R*T/v*(1 + b/v)", constants={"b": -1e-4}),
}


class Line:
    """upper - inflow - part - outflow - lower, between two vessels that can each be dumped. The part is put in last."""

    def __init__(self, medium):
        self.medium, self.model = MEDIA[medium](), bg.Model("line")
        self.gaseous, self.dilute = medium.endswith("Gas"), medium == "Liquid"
        self.cd = 1e-5 if self.gaseous else 0.01
        self.vessels, self.species = [], []
        self.head = "pressure" if self.gaseous else "level"
        self.cases = {name: {"inputs": {}, "initial": {}, "parameters": {}} for name in FLUID_CASES}

    def charge(self, name, share=1.0):
        """The keywords that fill a vessel with some A. The case "zero concentration" takes it out again."""
        self.species.append(name)
        return {"concentration": {"A": 500 * share}} if self.dilute else {"composition": {"S": 1, "A": 0.2 * share}}

    def end(self, name, forward, reverse, temperature):
        keywords = {"temperature": temperature, "medium": self.medium, **self.charge(name, forward)}
        scale = 2e5 if self.gaseous else 1.0
        keywords[self.head] = forward * scale
        vessel = self.model.add(
            name, lib.GasVessel(volume=0.1, **keywords) if self.gaseous else lib.Tank(area=0.1, **keywords)
        )
        dump = self.model.add(f"{name}_dump", lib.Valve(cd=5 * self.cd, opening=0))
        self.model.connect(vessel, dump, self.model.add(f"{name}_drain", lib.Drain(pressure=0)))
        self.cases["reverse flow"]["initial"][f"{name}.{self.head}"] = reverse * scale
        self.cases["running empty"]["inputs"][f"{name}_dump.opening"] = 1
        self.vessels.append(vessel)
        return vessel

    def valve(self, name):
        self.cases["zero flow"]["inputs"][f"{name}.opening"] = 0
        return self.model.add(name, lib.Valve(cd=self.cd))

    def upper(self):
        self.model.connect(self.end("upper", 2.0, 0.3, 340), inflow := self.valve("inflow"))
        return inflow

    def lower(self):
        self.model.connect(outflow := self.valve("outflow"), self.end("lower", 0.5, 6.0, 290))
        return outflow

    def rig(self, *, flow="inflow.flow", extra_energy=0, **keywords):
        for name in self.species:
            kind = "initial" if self.dilute else "parameters"
            family = "concentration" if self.dilute else "composition"
            if self.model[name] not in self.vessels:
                kind = "inputs"
            self.cases["zero concentration"][kind][f"{name}.{family}.A"] = 0
        stores = [cell for each in self.vessels for cell in getattr(each, "_cells", [each])]
        energy = "energy" if self.gaseous else "enthalpy"
        held = {
            "mass": sum(each.mass for each in stores),
            "energy": sum(each[energy] + HEAT_OF_REACTION * each.amount["B"] for each in stores) + extra_energy,
            "atoms": sum(each.amount["A"] + 2 * each.amount["B"] for each in stores),
        }
        return Rig(self.model, self.cases, held, flow=flow, **keywords)


FLUID_CASES = ("forward", "zero flow", "reverse flow", "zero concentration", "running empty")


def dimerisation(**keywords):
    return lib.Reaction("2 A -> B", **{"rate_constant": 2e-5, "enthalpy": HEAT_OF_REACTION} | keywords)


def with_gas(**keywords):
    return lib.Reaction("2 A + G -> B", **{"rate_constant": 2e-5, "enthalpy": HEAT_OF_REACTION} | keywords)


def film(kind=lib.GasLiquidFilm, **keywords):
    return kind(species="G", pressure=1e5, henry=5e4, gas_transfer=1e-5, liquid_transfer=0.1, **keywords)


def passage(make, medium="Liquid", *, supplied=None, outside=None, flow="inflow.flow", **cases):
    line = Line(medium)
    line.model.connect(line.upper(), part := line.model.add("part", make()), line.lower())
    for case, inputs in cases.items():
        line.cases[case.replace("_", " ")]["inputs"] |= inputs
    return line.rig(supplied=supplied(part) if supplied else {}, outside=outside or {}, flow=flow)


def pump(make, medium="Liquid", **keywords):
    outside = {"running empty": "'upper'.* run empty"}
    return passage(make, medium, outside=outside, reverse_flow={"part.speed": 0}, **keywords)


def vessel(make, medium="Liquid", *, supplied=None, outside=None):
    line = Line(medium)
    part = line.model.add("part", make(temperature=310, **line.charge("part", 0.5)))
    line.vessels.append(part)
    line.model.connect(line.upper(), part)
    if not isinstance(part, lib.BatchReactor):
        line.model.connect(part, line.lower())
        if medium == "LiquidMixture" and not getattr(part, "_has_shape", False):
            # It shrinks as it reacts, so a vessel that is always full must be able to draw on something.
            del line.cases["zero flow"]["inputs"]["outflow.opening"]
            outside = {"running empty": "'lower'.* run empty"}
    else:
        line.cases["reverse flow"]["initial"][f"upper.{line.head}"] = 1e4 if line.gaseous else 0.0
    return line.rig(supplied=supplied(part) if supplied else {}, outside=outside or {})


def reactor(reaction, medium="Liquid"):
    return vessel(lambda **charge: lib.CSTR(area=0.05, level=1, reactions=[reaction()], **charge), medium)


def tube(kind, medium="Liquid", reaction=dimerisation, **keywords):
    resistance = 1e6 if medium.endswith("Gas") else None
    sizes = {"length": 1, "area": 0.01, "cells": 3, "dispersion": 1e-3, "resistance": resistance}
    return vessel(lambda **charge: kind(reactions=[reaction()], **sizes, **keywords, **charge), medium)


def _per_kilogram(temperature, a, b=0):
    """What a kilogram of the Liquid holds."""
    return {
        "mass": 1.0,
        "energy": 4180 * (temperature - _DATUM) + HEAT_OF_REACTION * b / 1000,
        "atoms": (a + 2 * b) / 1000,
    }


def _in(tank):
    return _per_kilogram(tank.temperature, tank.concentration["A"], tank.concentration["B"])


def _carried(model, flow, forward, backward):
    return {key: model.formula("max(m, 0)*a + min(m, 0)*b", m=flow, a=forward[key], b=backward[key]) for key in forward}


def boundary(make, **cases):
    line = Line("Liquid")
    part, outflow = line.model.add("part", make(temperature=330, **line.charge("part"))), line.lower()
    line.model.connect(part.inlet if isinstance(part, lib.Drain) else part, outflow.inlet)
    for case, inputs in cases.items():
        line.cases[case.replace("_", " ")]["inputs"] |= inputs
    supplied = _carried(line.model, outflow.flow, _per_kilogram(330, part.concentration["A"]), _in(line.model["lower"]))
    return line.rig(flow="outflow.flow", supplied=supplied)


def composition_boundary():
    line = Line("Liquid")
    model = line.model
    model.connect(
        line.upper(), part := model.add("part", lib.CompositionBoundary(**line.charge("part", 0.1))), line.lower()
    )
    change = {"atoms": part.concentration["A"] / 1000 - _in(model["upper"])["atoms"]}
    return line.rig(supplied=_carried(model, part.flow, change, _in(model["lower"])))


def plug_flow_pipe():
    """It starts with other contents than it is fed, and `turnovers` tells how much of those has left."""
    line = Line("Liquid")
    part = line.model.add("part", lib.PlugFlowPipe(volume=0.02, temperature=300, concentration={"A": 0}))
    line.model.connect(line.upper(), part, line.lower())
    rig = line.rig(outside={"reverse flow": "'part'.* runs backwards"})
    fresh = line.model.formula("min(turnovers, 1)", turnovers=part.turnovers)
    old, new = _per_kilogram(300, 0), _in(line.model["upper"])
    rig.held = {key: held + 20 * (fresh * new[key] + (1 - fresh) * old[key]) for key, held in rig.held.items()}
    return rig


def separator(medium):
    """The overhead goes to the lower vessel too, past the valve."""
    line = Line(medium)
    part = lib.Separator(split={"A": 0.7}, carrier_split=0.2 if line.dilute else None)
    line.model.connect(line.upper(), line.model.add("part", part), line.lower())
    line.model.connect(part.overhead, line.model["lower"])
    return line.rig(outside={"reverse flow": "'part'.* runs backwards"})


def blend():
    """The bases A and B, one of them hot, are blended into a tank."""
    line = Line("Liquid")
    model, tank = line.model, line.end("lower", 0.5, 0.5, 290)
    blender = model.add("part", lib.Blender(properties={"sulphur": {"A": 10, "B": 100}}))
    model.connect(a := model.add("A", lib.BaseFeed(flow=2e-4, temperature=330)), blender, tank)
    model.connect(b := model.add("B", lib.BaseFeed(flow=3e-4)), blender)
    line.cases["zero flow"]["inputs"] |= (stopped := {"A.flow": 0, "B.flow": 0})
    line.cases["running empty"]["inputs"] |= stopped
    line.cases["reverse flow"]["inputs"]["A.flow"] = -1e-3
    of_a, of_b = _per_kilogram(330, 1), _per_kilogram(293.15, 0, 1)
    supplied = {key: 1000 * (a.delivered * of_a[key] + b.delivered * of_b[key]) for key in of_a}
    return line.rig(flow="part.flow", supplied=supplied, outside={"reverse flow": "'A.flow' must be at least 0"})


def film_on_a_tank():
    line = Line("Liquid")
    line.model.connect(line.upper(), line.lower())
    film = lib.Film(area=0.1, mass_transfer=1e-3, heat_transfer=500, temperature=330, **line.charge("part"))
    line.model.connect(line.model.add("part", film), tank := line.model["lower"])
    a, b = (1e-4 * (film.concentration[name] - tank.concentration[name]) for name in "AB")
    return line.rig(supplied={"energy": 50 * (330 - tank.temperature) + HEAT_OF_REACTION * b, "atoms": a + 2 * b})


def motor_pump():
    def make():
        sizes = {"voltage": 48, "resistance": 0.5, "motor_constant": 0.3, "inertia": 0.05, "friction": 0.002}
        return lib.MotorPump(displacement=5e-6, leak_resistance=5e7, **sizes)

    return pump(make, supplied=lambda part: {"energy": part.heat_flow})


def piston():
    def make(**charge):
        return lib.Piston(
            volume=0.05, area=0.1, friction=2e5, piston_mass=5, pressure=2e5, outside_pressure=2e5, **charge
        )

    def work(part):
        return {"energy": -part.pressure * part.area * part.velocity}

    return vessel(make, "IdealGas", supplied=work, outside={"running empty": "'part'.* end of its cylinder"})


def exchanger():
    """The stream heats itself: it passes one side and then the other."""
    line = Line("Liquid")
    part = line.model.add("part", lib.HeatExchanger(ua=3000, tube_volume=0.01, shell_volume=0.02, cells=3))
    line.vessels += [part.tube, part.shell]
    line.model.connect(line.upper(), part.tube, part.shell, line.lower())
    return line.rig()


def transmission_line():
    model = bg.Model("line")
    source = model.add("source", bg.Se(2.0))
    part = lib.TransmissionLine(length=2, inductance=1, capacitance=3, resistance=0.5, heat_capacity=0.1, cells=4)
    model.connect(source, loop := model.add("loop", bg.One()), model.add("part", part))
    model.connect(loop, lead := model.add("lead", bg.R(1.0)))
    cases = {"forward": {}, "zero flow": {"inputs": {"source": 0}}, "reverse flow": {"inputs": {"source": -2}}}
    supplied = {"energy": (source.e - lead.e) * loop.f}
    return Rig(model, cases, {"energy": part.energy + part.heat}, supplied, flow="loop.f")


def slab(view):
    species = [
        lib.Species("A", molar_mass=0.04, heat_capacity=60, formation_enthalpy=0, entropy=100),
        lib.Species("B", molar_mass=0.08, heat_capacity=100, formation_enthalpy=HEAT_OF_REACTION, entropy=150),
    ]
    sizes = {"length": 0.1, "area": 0.01, "cells": 3, "mobility": 1e-7, "conductivity": 50}
    reactions = [lib.Reaction("2 A <=> B", rate_constant=1e-6, thermodynamic=True)]
    medium, model = lib.LiquidMixture(species=species, density=900), bg.Model("slab")
    part = model.add(
        "part", lib.Slab(medium=medium, reactions=reactions, composition={"A": 1, "B": 1}, view=view, **sizes)
    )
    part.cell1.temperature, part.cell1.composition = 350, {"A": 3, "B": 1}
    cases = {
        "heated": {"inputs": {"part.heating": 20}},
        "zero concentration": {"parameters": {"part.composition.B": 0}},
    }
    held = {"energy": part.enthalpy, "mass": sum(cell.mass[name] for cell in part._cells for name in "AB")}
    return Rig(model, cases, held, {"energy": part.heating})


def half_cell():
    line = Line("Liquid")
    cell = lib.HalfCell("2 A -> B", electrons=2, standard_potential=0.3, resistance=0.1, enthalpy=HEAT_OF_REACTION)
    part = line.model.add("part", lib.CSTR(area=0.05, level=1, reactions=[cell], **line.charge("part")))
    line.vessels.append(part)
    line.model.connect(line.upper(), part, line.lower())
    line.model.connect(cell.terminal, load := line.model.add("load", bg.R(1.0)))
    outside = {"zero concentration": "'part.r1'.* run out of"}
    return line.rig(supplied={"energy": -load.e * load.f}, outside=outside)


def acid_base(medium, precipitation=None):
    chemistry = lib.AcidBase({"A": lib.ChargeCurve.acid(4.8), "B": 1}, precipitation=precipitation)
    line = Line(medium)
    part = line.model.add("part", lib.CSTR(area=0.05, level=1, reactions=[chemistry], **line.charge("part", 0.5)))
    line.vessels.append(part)
    line.model.connect(line.upper(), part, line.lower())
    line.model.add("pH", lib.PHProbe(chemistry.pH, time_constant=3))
    if precipitation is None:
        return line.rig()
    rig = line.rig(outside={"running empty": "its solid 'A' is used up"})
    rig.held["atoms"] += chemistry.solid["A"]
    return rig


def solute(**keywords):
    laws = {"solubility": "100 + (T - 300)", "growth": "1e-8*dC", "nucleation": "1e4*dC**2"}
    return lib.Solute(species="A", molar_mass=0.04, density=1500, enthalpy=HEAT_OF_REACTION, **laws | keywords)


def crystallizer(method):
    line, dissolution = Line("Liquid"), None if method == "moments" else "1e-8*dC"
    grid = {"method": method, "max_size": 1e-3, "nodes": 40}
    part = lib.Crystallizer(solute=solute(dissolution=dissolution), volume=0.02, **grid, **line.charge("part"))
    line.vessels.append(line.model.add("part", part))
    line.model.connect(line.upper(), part, line.lower())
    rig = line.rig(
        extra_energy=HEAT_OF_REACTION * part.solid_amount,
        supplied={"atoms": -part.production, "energy": -HEAT_OF_REACTION * part.production},
    )
    rig.held["atoms"] += part.solid_amount
    return rig


def dosing_line():
    pump = {"command": 0.5, "gain": 1, "zero": 0, "low": -1, "high": 1, "time_constant": 0.5, "density": 1200}
    commands = {"zero_flow": 0, "reverse_flow": -0.5, "running_empty": 0}
    return boundary(
        lambda **stated: lib.DosingLine(**pump, **stated),
        **{case: {"part.command": command} for case, command in commands.items()},
    )


def heat(make, *, supplied=None, stored=None, level=None):
    """hot - wall - part, and a second wall to a cold body if the part has a second port. `level` drives the part."""
    model = bg.Model("bodies")
    hot, wall = (
        model.add("hot", lib.ThermalMass(heat_capacity=1e4, temperature=350)),
        model.add("wall", lib.Wall(ua=50)),
    )
    part, held = model.add("part", make()), hot.energy
    model.connect(hot.heat, wall.a)
    model.connect(wall.b, part.a if isinstance(part, lib.Wall) else part.heat)
    if isinstance(part, lib.Wall):
        cold = model.add("cold", lib.ThermalMass(heat_capacity=2e4, temperature=300))
        model.connect(part.b, cold.heat)
        held += cold.energy
    starts = {"forward": 350, "zero flow": 300, "reverse flow": 250}
    cases = {case: {"initial": {"hot.temperature": start}} for case, start in starts.items()}
    for keywords, start in zip(cases.values(), starts.values()) if level else ():
        keywords["inputs"] = {level: 300 - start}
    held = {"energy": held + (part.energy if stored else 0)}
    return Rig(model, cases, held, {"energy": supplied(model)} if supplied else {}, flow="wall.heat_flow")


def block(make, *, flow=None, outside=None, period=None, read=None):
    """The block reads a store that a source fills. It holds nothing itself."""
    model = bg.Model("signals")
    store = model.add("store", bg.C(1.0))
    model.connect(model.add("source", bg.Sf(1.0)), junction := model.add("junction", bg.Zero()), store)
    model.connect(junction, model.add("loss", bg.R(10.0)))
    part = model.add("part", make(store.e))
    model.add("reading", bg.Sensor(part[read] if read else part))
    levels = {"forward": 1, "zero flow": 0, "reverse flow": -1}
    cases = {
        case: {"inputs": dict.fromkeys(["source", *filter(None, [flow])], level)} for case, level in levels.items()
    }
    return Rig(model, cases, outside=outside or {}, period=period)


def _each_medium(name, rig, *media):
    return {(name, medium): lambda medium=medium: rig(medium) for medium in media}


_LIQUIDS, _ALL = ("Liquid", "LiquidMixture"), ("Liquid", "LiquidMixture", "IdealGas")


def _stirred(kind, medium):
    size = {"volume": 0.05} if medium.endswith("Gas") else {"area": 0.05, "level": 1}
    return vessel(lambda **charge: kind(reactions=[dimerisation()], **size, **charge), medium)


def _catalyst():
    return lib.PorousCatalyst(size=1e-3, diffusivity=1e-8)


def _core():
    core = lib.ShrinkingCore(
        species="G", radius=1e-3, molar_density=2e4, grains=1e6, film_transfer=1e-4, diffusivity=1e-8
    )
    return with_gas(orders={"A": 1}, rate_constant=1e-4, transfer=core)


RIGS = {
    **{(name, name): lambda name=name: _stirred(lib.CSTR, name) for name in MEDIA},
    ("FlowSource", "Liquid"): lambda: boundary(
        lambda **stated: lib.FlowSource(flow=0.5, **stated),
        zero_flow={"part.flow": 0},
        reverse_flow={"part.flow": -0.5},
        running_empty={"part.flow": 0},
    ),
    ("Reservoir", "Liquid"): lambda: boundary(
        lambda **stated: lib.Reservoir(pressure=2e4, **stated), running_empty={"part.pressure": 0}
    ),
    ("Drain", "Liquid"): lambda: boundary(
        lambda **stated: lib.Drain(pressure=2e4, **stated), running_empty={"part.pressure": 0}
    ),
    ("CompositionBoundary", "Liquid"): composition_boundary,
    **_each_medium("Tee", lambda medium: passage(lib.Tee, medium), *_ALL),
    **_each_medium("Valve", lambda medium: passage(lambda: lib.Valve(kv=5), medium), *_ALL),
    **_each_medium("CheckValve", lambda medium: passage(lambda: lib.CheckValve(cd=0.01), medium, flow=None), *_ALL),
    **_each_medium("Pipe", lambda medium: passage(lambda: lib.Pipe(diameter=0.025, length=5), medium), *_ALL),
    ("GasValve", "IdealGas"): lambda: passage(lambda: lib.GasValve(area=1e-5), "IdealGas"),
    **_each_medium(
        "Restriction",
        lambda medium: passage(lambda: lib.Restriction(law="k*density*pressure_drop", constants={"k": 1e-7}), medium),
        *_ALL,
    ),
    **_each_medium("Pump", lambda medium: pump(lambda: lib.Pump(capacity=0.5, slip=2e-5), medium), *_LIQUIDS),
    **_each_medium(
        "CentrifugalPump", lambda medium: pump(lambda: lib.CentrifugalPump(curve={0: 1, 2e-3: 0.2}), medium), *_LIQUIDS
    ),
    ("PlugFlowPipe", "Liquid"): plug_flow_pipe,
    **_each_medium("Separator", separator, "Liquid", "LiquidMixture", "IdealGas"),
    ("BaseFeed", "Liquid"): blend,
    ("Blender", "Liquid"): blend,
    ("Film", "Liquid"): film_on_a_tank,
    ("TransmissionLine", "electrical"): transmission_line,
    ("Slab", "energy"): lambda: slab("energy"),
    ("Slab", "entropy"): lambda: slab("entropy"),
    ("MotorPump", "Liquid"): motor_pump,
    **_each_medium(
        "Tank", lambda medium: vessel(lambda **charge: lib.Tank(area=0.05, level=1, **charge), medium), *_LIQUIDS
    ),
    ("GasVessel", "IdealGas"): lambda: vessel(lambda **charge: lib.GasVessel(volume=0.05, **charge), "IdealGas"),
    ("Piston", "IdealGas"): piston,
    **_each_medium(
        "CSTR",
        lambda medium: vessel(lambda **charge: lib.CSTR(volume=0.02, reactions=[dimerisation()], **charge), medium),
        *_LIQUIDS,
    ),
    **_each_medium("BatchReactor", lambda medium: _stirred(lib.BatchReactor, medium), *_ALL),
    **_each_medium("TubularReactor", lambda medium: tube(lib.TubularReactor, medium), *_ALL),
    **_each_medium("FixedBed", lambda medium: tube(lib.FixedBed, medium, porosity=0.4, catalyst=_catalyst()), *_ALL),
    ("BubbleColumn", "Liquid"): lambda: tube(lib.BubbleColumn, reaction=with_gas, gas=film()),
    ("FluidisedBed", "Liquid"): lambda: tube(
        lib.FluidisedBed, reaction=with_gas, gas=film(lib.ThreePhaseFilm, solid_transfer=0.2)
    ),
    ("HeatExchanger", "Liquid"): exchanger,
    **_each_medium(
        "Reaction",
        lambda medium: reactor(lambda: dimerisation(orders={"A": 0.5}, rate_constant=0.1), medium),
        *_LIQUIDS,
    ),
    ("PorousCatalyst", "Liquid"): lambda: reactor(lambda: dimerisation(transfer=_catalyst())),
    ("GasLiquidFilm", "Liquid"): lambda: reactor(lambda: with_gas(transfer=film())),
    ("ThreePhaseFilm", "Liquid"): lambda: reactor(
        lambda: with_gas(transfer=film(lib.ThreePhaseFilm, solid_transfer=0.2))
    ),
    ("ShrinkingCore", "Liquid"): lambda: reactor(_core),
    ("Absorption", "Liquid"): lambda: reactor(lambda: lib.Absorption(film())),
    ("HalfCell", "Liquid"): half_cell,
    **_each_medium("AcidBase", acid_base, *_LIQUIDS),
    ("Precipitation", "Liquid"): lambda: acid_base("Liquid", lib.Precipitation(species="A", after=10)),
    ("DosingLine", "Liquid"): dosing_line,
    ("DosingLine", "signal"): lambda: block(lambda signal: lib.DosingLine(command=signal, gain=1), read="delivered"),
    ("PHProbe", "signal"): lambda: block(lambda signal: lib.PHProbe(signal, time_constant=3)),
    ("Wall", "heat"): lambda: heat(lambda: lib.Wall(ua=100)),
    ("ThermalMass", "heat"): lambda: heat(lambda: lib.ThermalMass(heat_capacity=2e4, temperature=300), stored=True),
    ("Ambient", "heat"): lambda: heat(
        lambda: lib.Ambient(temperature=300), supplied=lambda model: 50 * (300 - model["hot"].temperature)
    ),
    ("HeatSource", "heat"): lambda: heat(
        lambda: lib.HeatSource(power=0), supplied=lambda model: model["part"].power, level="part.power"
    ),
    ("Jacket", "heat"): lambda: heat(
        lambda: lib.Jacket(ua=100, heat_capacity=2e4, temperature=300, duty=0),
        supplied=lambda model: model["part"].duty,
        stored=True,
        level="part.duty",
    ),
    **_each_medium("Crystallizer", crystallizer, "moments", "upwind", "characteristics"),
    ("Solute", "signal"): lambda: block(
        lambda signal: solute(concentration=110 + signal, temperature=300), read="growth_rate"
    ),
    ("Gain", "signal"): lambda: block(lambda signal: lib.Gain(input=signal, gain=2)),
    ("Sum", "signal"): lambda: block(lambda signal: lib.Sum(terms=[signal, 1.0])),
    ("Limit", "signal"): lambda: block(lambda signal: lib.Limit(input=signal, low=0, high=1)),
    ("Lag", "signal"): lambda: block(lambda signal: lib.Lag(input=signal, time_constant=3)),
    ("Table", "signal"): lambda: block(lambda signal: lib.Table(input=signal, x=[0, 1], y=[1, 3])),
    ("Delay", "signal"): lambda: block(lambda signal: lib.Delay(input=signal, time=20)),
    ("TransportDelay", "signal"): lambda: block(
        lambda signal: lib.TransportDelay(input=signal, volume=20, flow=1),
        flow="part.flow",
        outside={"reverse flow": "'part.flow'"},
    ),
    ("Relay", "signal"): lambda: block(lambda signal: lib.Relay(input=signal, low=1, high=2)),
    ("Quantiser", "signal"): lambda: block(lambda signal: lib.Quantiser(input=signal, resolution=1.5)),
    ("Analyser", "signal"): lambda: block(lambda signal: lib.Analyser(signal, period=50, delay=20), period=50),
    ("Sampler", "signal"): lambda: block(lambda signal: lib.Sampler(input=signal, period=50), period=50),
    ("Noise", "signal"): lambda: block(
        lambda signal: lib.Noise(input=signal, deviation=0.1, period=50),
        outside={"linear model": "'part' steps by a Python function"},
    ),
}
