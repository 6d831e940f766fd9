"""The connection grammar, and the error that each misuse of the library gets."""

import pytest
from netlist import alone, graph, species

import bondgraph as bg
from bondgraph import library as lib
from bondgraph.library import CSTR, Drain, FlowSource, Reaction, Reservoir, Tank, Tee, Valve


def mixture():
    return lib.LiquidMixture(species=species("ABCD"))


def film(kind=lib.GasLiquidFilm, **keywords):
    return kind(species="G", pressure=1e5, henry=5e4, gas_transfer=1e-5, liquid_transfer=0.1, **keywords)


def between(part, **supply):
    return graph("supply part drain", supply=Reservoir(pressure=2e5, **supply), part=part, drain=Drain())


def reacting(equation, medium, **keywords):
    reaction = Reaction(equation, rate_constant=1, **keywords)
    return alone(CSTR(volume=1, medium=medium, composition={"A": 1}, reactions=[reaction]))


GRAMMAR = [
    (lambda: graph("a b", a=Tank(area=1), b=Tank(area=1)), "'a' and 'b' both set the pressure.*valve or a pipe"),
    (lambda: graph("a tee b", a=Tank(area=1), tee=Tee(), b=CSTR(area=1)), "'a' and 'b' both set the pressure"),
    (lambda: graph("main tank", main=Reservoir(), tank=Tank(area=1)), "'main' and 'tank' both set the pressure"),
    (lambda: graph("tank drain", tank=Tank(area=1), drain=Drain()), "'tank' and 'drain' both set the pressure"),
    (
        lambda: graph("tank tube", tank=Tank(area=1), tube=lib.TubularReactor(length=1, area=1, cells=2)),
        "'tank' and 'tube' both set the pressure",
    ),
    (lambda: graph("tank valve", tank=Tank(area=1), valve=Valve(cd=1)), "valve.outlet"),
    (lambda: graph("valve.outlet wall.a", valve=Valve(cd=1), wall=lib.Wall(ua=1)), "valve.outlet.*wall.a"),
    (lambda: graph("a b", a=FlowSource(flow=1), b=lib.Pump(capacity=1)), "b.outlet"),
    (
        lambda: graph("R.outlet valve drain", R=lib.BatchReactor(volume=1), valve=Valve(cd=1), drain=Drain()),
        "'R' is a batch reactor",
    ),
]
MEDIA = [
    (
        lambda: graph(
            "bottle valve tank",
            bottle=lib.GasVessel(volume=1, medium=lib.IdealGas()),
            valve=Valve(cd=1),
            tank=Tank(area=1, medium=lib.Liquid()),
        ),
        "'bottle' and 'tank' are connected but have different media",
    ),
    (lambda: alone(Tank(area=1, medium=lib.IdealGas()), "tank"), "'tank' is open to the air"),
    (lambda: alone(lib.GasVessel(volume=1), "bottle"), "'bottle' holds a gas.*IdealGas"),
    (lambda: alone(Tank(area=1, medium="water"), "tank"), "medium of 'tank' must be"),
    (lambda: alone(Tank(area=1, pressure=1e5), "tank"), "'tank' holds a liquid, whose pressure cannot be given"),
    (lambda: alone(Tank(area=1, composition={"A": 1}), "tank"), "'tank' is given molar proportions"),
    (lambda: alone(Tank(area=1, level=1, medium=mixture()), "tank"), "'tank'.*composition"),
    (lambda: alone(Tank(area=1, medium=mixture(), composition={"E": 1}), "tank"), "'tank' names the species 'E'"),
    (lambda: alone(Tank(area=1, level=1, medium=mixture(), amount={"A": 1}), "tank"), "amounts given to 'tank'.*level"),
    (lambda: alone(Tank(area=1, form="entropy"), "tank"), "'tank' can take the entropy form only"),
    (lambda: lib.LiquidMixture(species=species("AB", "density")), "needs the density of 'A' and 'B'"),
    (lambda: lib.Liquid(species=["A", "A"]), "'A' is listed twice"),
    (lambda: lib.Solution(species=species("AB"), solvent="W"), "solvent of Solution names 'W'"),
    (
        lambda: alone(
            Tank(area=1, temperature=300, medium=lib.LiquidMixture(species=species("A", "heat_capacity"))), "tank"
        ),
        "'tank' needs the heat_capacity of 'A'",
    ),
    (lambda: between(lib.GasValve(area=1)), "'part' passes a gas"),
    (
        lambda: graph(
            "feed part tank",
            feed=FlowSource(flow=1, medium=mixture(), composition={"A": 1}),
            part=lib.CompositionBoundary(),
            tank=Tank(area=1),
        ),
        "'part' cannot change the species of a LiquidMixture",
    ),
    (
        lambda: graph(
            "feed tube", feed=FlowSource(flow=1, medium=lib.IdealGas()), tube=lib.TubularReactor(length=1, area=1)
        ),
        "'tube' holds a gas, so it needs a resistance",
    ),
]
REACTIONS = [
    (lambda: reacting("A + B -> C", mixture()), '"A \\+ B -> C" does not conserve mass'),
    (lambda: reacting("A ->", mixture()), '"A ->" does not conserve mass'),
    (lambda: reacting("A -> E", mixture()), "'reactor' names the species 'E'"),
    (lambda: reacting("A + B -> C + D", mixture(), enthalpy=1), "formation enthalpies of its species set that already"),
    (
        lambda: reacting("A + B <=> C + D", lib.LiquidMixture(species=species("ABCD", "entropy")), thermodynamic=True),
        "reverse rate of .* needs the entropy of 'A'",
    ),
    (lambda: Reaction("A -> B", law="k*A", rate_constant=1), r"write the concentration of A as \[A\]"),
    (lambda: Reaction("A -> B", law="vmax*[A]", constants={"vmx": 1}), "vmax"),
    (lambda: Reaction("A -> B", rate_constant=1, thermodynamic=True), "is irreversible"),
    (lambda: Reaction("A -> B", rate_constant=1, transfer=film()), "brings 'G', which is no reactant"),
    (lambda: alone(Reaction("A -> B", rate_constant=1), "r"), "'r' takes place in a vessel"),
    (lambda: CSTR(volume=1, reactions=["A -> B"]), "takes a list of reactions"),
    (lambda: lib.PorousCatalyst(size=1, diffusivity=1, shape="spere"), "Did you mean 'sphere'"),
    (lambda: lib.HalfCell("Zn -> Zn2+", electrons=2, standard_potential=1, solids=["Cu"]), "solid 'Cu' is not in"),
    (
        lambda: lib.FluidisedBed(length=1, area=1, gas=film(lib.ThreePhaseFilm, solid_transfer=1)),
        "serves none of its reactions",
    ),
]
SIZES = [
    (lambda: Valve(cd=1, kv=1), "needs 'cd', or else one of"),
    (lambda: Valve(cd=1, characteristic="equal percentage"), "Did you mean 'equal_percentage'"),
    (lambda: Valve(cd=1, characteristic={0: 1, 1: 0}), "from 0 to 1 and rising"),
    (lambda: lib.CentrifugalPump(curve={0: 10, 1: 20}), "head falls as the flow rises"),
    (lambda: lib.CentrifugalPump(curve={0: 30, 1: 12, 2: 28, 3: 10}), "No falling parabola fits"),
    (lambda: Tank(area=1, cross_section="level"), "an area or a cross_section, not both"),
    (lambda: Tank(cross_section="2*h"), "formula in `level` alone"),
    (lambda: alone(Tank(area=1, weir_width=1), "tank"), "'tank' needs a level that moves, and a height"),
    (lambda: lib.TubularReactor(length=1, area=1, cells=2.5), "whole number of cells"),
    (lambda: lib.TubularReactor(length=1), "either an area or a diameter"),
    (lambda: FlowSource(flow=1, molar_flow={"A": 1}), "sets both its flow and its composition"),
]


@pytest.mark.parametrize(("make", "message"), GRAMMAR + MEDIA + REACTIONS + SIZES)
def test_mistake_is_refused_by_name(make, message):
    with pytest.raises(bg.ModelError, match=message):
        make().compile()


def test_flow_forced_through_a_shut_valve_stops_the_run():
    system = graph("feed valve drain", feed=FlowSource(flow=1), valve=Valve(cd=0.01), drain=Drain()).compile()
    with pytest.raises(bg.SolverError, match="t = 5 s in 'valve': it is shut, and a flow is being forced"):
        system.simulate(10, inputs={"valve.opening": "step(5 - t)"})


def test_gas_vessel_that_is_drawn_empty_stops_the_run():
    model = graph("fan bottle", fan=FlowSource(flow=-0.1), bottle=lib.GasVessel(volume=1, medium=lib.IdealGas()))
    with pytest.raises(bg.SolverError, match="'bottle': it has run empty") as stop:
        model.compile().simulate(100)
    assert stop.value.time == pytest.approx(1.204 / 0.1, rel=2e-3)


def test_rate_that_depends_on_a_species_that_is_nowhere_gets_a_warning():
    def reactor(**charge):
        return alone(
            CSTR(volume=1, concentration=charge, reactions=[Reaction("A -> B", rate_constant=1, orders={"a": 1})])
        )

    reactor(A=1, a=1).compile()
    with pytest.warns(bg.ModelWarning, match="'reactor' depends on 'a', which nothing holds"):
        reactor(A=1).compile()


@pytest.mark.parametrize(
    ("parts", "name"),
    [
        (lambda: {"body": lib.ThermalMass(heat_capacity=1e3), "cooler": lib.HeatSource(power=-1e3)}, "body"),
        (lambda: {"body": CSTR(volume=1e-3), "cooler": lib.HeatSource(power=-1e4)}, "body"),
        (lambda: {"body": Tank(area=1e-2, level=0.1), "cooler": lib.HeatSource(power=-1e4)}, "body"),
        (
            lambda: {"body": Tank(area=1, level=1), "cooler": lib.Jacket(ua=1, heat_capacity=1e3, duty=-1e4)},
            "cooler",
        ),
    ],
)
def test_cooling_to_absolute_zero_stops_the_run(parts, name):
    with pytest.raises(bg.SolverError, match=f"'{name}': it has been cooled to 0 K"):
        graph("cooler.heat body.heat", **parts()).compile().simulate(1000)


def test_pumps_that_both_force_the_flow_are_told_to_slip():
    pumps = {"one": lib.Pump(capacity=1), "other": lib.Pump(capacity=2)}
    with pytest.raises(bg.ModelError, match="'one.*'other.*give other pumps a slip"):
        graph("supply one other drain", supply=Reservoir(), drain=Drain(), **pumps).compile()


def test_part_named_as_a_port_stays_apart_from_the_junction_there():
    """The last cell of an exchanger has both a port and a resistance named `heat`."""
    exchanger = lib.HeatExchanger(ua=4180, tube_volume=0.01, shell_volume=0.01, cells=1)
    feeds = {"hot": FlowSource(flow=1, temperature=350), "cold": FlowSource(flow=1, temperature=290)}
    model = graph("hot x.tube a, cold x.shell b", x=exchanger, a=Drain(), b=Drain(), **feeds)
    assert model.compile().steady_state()["x.tube.outlet_temperature"] == pytest.approx(330)
