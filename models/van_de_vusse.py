"""The Van de Vusse reactor, A -> B -> C and 2 A -> D, with a jacket and bounded temperature control."""

from __future__ import annotations

from collections.abc import Mapping

from bondgraph import Fault, Input, Model, ModelError, Sensor
from bondgraph._errors import nearest, spelt_right
from bondgraph._language.signals import Value
from bondgraph.controllers import PID, BoundedIntegrator, DilutionController, FeedTemperatureController
from bondgraph.library import CSTR, Jacket, Liquid, Reaction
from bondgraph.library._formulas import GAS_CONSTANT
from bondgraph.models._demo import Demo

DEMO = Demo(
    duration=7200,
    fault=Fault("reactor.jacket.fouling", size=0.3, start=4500),
    noise={"cA": 2.0, "cB": 2.0, "T": 0.02, "Tj": 0.02},
    healthy_inputs={},
    faulty_inputs={},
)

# For each kind of control, the set points of the reactor and of the jacket in K.
_SETPOINTS = {
    "heat": (399.7, 392.28746),
    "feed_temperature": (385.0, 377.59413),
    "dilution": (380.0, 372.59413),
    "pid": (399.7, 392.28746),
}
_DUTY = {"low": -2500.0, "high": 0.0}


@spelt_right
def build(
    *,
    control: str | None = "heat",
    setpoint: Value = None,
    jacket_setpoint: Value = None,
    clip: bool = False,
    period: Value = None,
    dilution_rate: Value = 14.19 / 3600,
    duty: Value = 0.0,
    feed_temperature: Value = 403.0,
    feed_concentration: Value = 5100.0,
    volume: Value = 0.01,
    concentration: Mapping[str, Value] | None = None,
    temperature: Value = 298.0,
    jacket_temperature: Value = None,
    by_products: bool = False,
) -> Model:
    """The inputs are the dilution rate d, the jacket duty Q and the feed temperature T_in, less those under control.

    `control` is "heat", "feed_temperature", "dilution", "pid" or None. Each sets Q from Tj; the second also sets T_in
    from T, and the third d. `clip` keeps all that they apply within its bounds, and `period` samples them.
    `concentration` and the two temperatures are start values. With `by_products`, C and D are tracked too.

    The parameters are those of Chen, Kremling and Allgöwer (1995), whose feed is at 378.05 K. The feed temperature,
    the start and the bounds are those of Boudali and Meguenni (2013).
    """
    if control is not None and control not in _SETPOINTS:
        raise ModelError(f"van_de_vusse has no control {control!r}. {nearest(control, _SETPOINTS)}")
    plant = Model("van_de_vusse")
    to_c, to_d = ("B -> C", "2 A -> D") if by_products else ("B ->", "2 A ->")
    reactions = [
        Reaction("A -> B", rate_constant=1.287e12 / 3600, activation_energy=9758.3 * GAS_CONSTANT, enthalpy=4200.0),
        Reaction(to_c, rate_constant=1.287e12 / 3600, activation_energy=9758.3 * GAS_CONSTANT, enthalpy=-11000.0),
        # The source counts this one per mole of A, and a Reaction counts it as written.
        Reaction(to_d, rate_constant=9.043e6 / 3600 / 2, activation_energy=8560 * GAS_CONSTANT, enthalpy=2 * -41850.0),
    ]
    d = plant.add("d", Input(dilution_rate, unit="1/s"))
    heat = plant.add("Q", Input(duty, unit="W"))
    feed = plant.add("T_in", Input(feed_temperature, unit="K"))
    liquid = plant.add("liquid", Liquid(density=934.2, heat_capacity=3010.0))
    start = temperature if jacket_temperature is None else jacket_temperature
    jacket = Jacket(ua=240.8, heat_capacity=1e4, temperature=start, duty=heat)
    reactor = plant.add(
        "reactor",
        CSTR(
            medium=liquid,
            volume=volume,
            feed_temperature=feed,
            feed_concentration={"A": feed_concentration},
            concentration={"A": 1000.0} if concentration is None else concentration,
            temperature=temperature,
            reactions=reactions,
            jacket=jacket,
        ),
    )
    plant.connect(d * liquid.density * reactor.volume, reactor.flow)
    plant.add("cA", Sensor(reactor.concentration["A"]))
    plant.add("cB", Sensor(reactor.concentration["B"]))
    plant.add("T", Sensor(reactor.temperature))
    plant.add("Tj", Sensor(jacket.temperature))
    if control is not None:
        wanted = (
            usual if each is None else each for each, usual in zip((setpoint, jacket_setpoint), _SETPOINTS[control])
        )
        _close_loops(plant, control, *wanted, clip=clip, period=period)
    return plant


def _close_loops(
    plant: Model, control: str, setpoint: Value, jacket_setpoint: Value, *, clip: bool, period: Value
) -> None:
    on_jacket = {"setpoint": jacket_setpoint, "period": period}
    on_reactor = {"setpoint": setpoint, "period": period, "clip": clip}
    heat: PID | BoundedIntegrator
    if control == "pid":
        limits = _DUTY | {"tracking_time": 30.0} if clip else {}
        heat = PID(proportional=45.0, integral=0.625, derivative=100.0, filter_time=10.0, **limits, **on_jacket)
    else:
        heat = BoundedIntegrator(gain=5e-8 if control == "heat" else 2e-7, initial=-1250.0, **_DUTY, **on_jacket)
    plant.connect(plant["Tj"], plant.add("heat", heat), plant["Q"])
    if control == "feed_temperature":
        feed = FeedTemperatureController(
            gain=2e-5, proportional=2.0, low=368.0, high=405.0, initial=390.0, **on_reactor
        )
        plant.connect(plant["T"], plant.add("feed", feed), plant["T_in"])
    elif control == "dilution":
        dilution = DilutionController(
            feed_temperature=plant["T_in"],
            gain=2e-3,
            proportional=8e-4,
            low=0.05 / 60,
            high=0.53 / 60,
            initial=3e-3,
            **on_reactor,
        )
        plant.connect(plant["T"], plant.add("dilution", dilution), plant["d"])
