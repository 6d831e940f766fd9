"""A jacketed batch in which a solute crystallises from water as it is cooled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from bondgraph import Fault, Input, Model, ModelError, Sensor, t
from bondgraph._errors import nearest, spelt_right
from bondgraph._language.signals import Value
from bondgraph.controllers import PID, BacksteppingController, MomentObserver, PopulationBalance
from bondgraph.library import Crystallizer, Jacket, Liquid, SizeDistribution, Solute, Table
from bondgraph.models._demo import Demo

DEMO = Demo(
    duration=3500,
    fault=Fault("batch.jacket.fouling", size=0.5, start=2000),
    noise={"C": 0.01, "Cs": 0.01, "T": 0.005, "Tj": 0.005},
    healthy_inputs={},
    faulty_inputs={},
    settles=False,
)

_TWO_STEPS = "{0}*dC**{1}*film_effectiveness({0}/Kd*dC**({1} - 1), {1})"
_GROWTH: dict[str, tuple[Any, dict[str, float], float]] = {  # the law, its constants and the shape factor
    "plain": (f"v/2*{_TWO_STEPS.format('Kc', 'J')}", {"Kc": 1.57e-2, "J": 2, "Kd": 0.85e-3}, math.pi / 6),
    "size_dependent": ("Kg*dC**Jg*(1 + a*x)**b", {"Kg": 7.18e-9, "Jg": 1.58, "a": 2500, "b": 2}, math.pi / 6),
    "two_sizes": (
        (f"2*v*{_TWO_STEPS.format('Kc1', 'J1')}", f"2*v*{_TWO_STEPS.format('Kc2', 'J2')}"),
        {"Kc1": 1.57e-2, "J1": 2, "Kc2": 7.18e-5, "J2": 1.58, "Kd": 0.85e-3},
        1.0,
    ),
}
_NUCLEATION = {"a_n1": 1.5e12, "b_n1": 1.063, "K_n2": 1440, "I_n2": 1.968, "J_n2": 1}
_COOLING = ("ideal", "jacket", "pi", "backstepping")
_VOLUME, _UA, _START = 3e-4, 22.0, 321.0


@spelt_right
def build(
    *,
    schedule: Sequence[tuple[Value, Value]] = ((0, 321.0), (3600, 288.0)),
    target: SizeDistribution | None = None,
    cooling: str = "ideal",
    growth: str = "plain",
    dissolution: bool = False,
    seed: SizeDistribution | None = None,
    method: Any = "characteristics",
    max_size: Value = None,
    nodes: int = 400,
    count_gain: Value = -5e-6,
    observer_gain: Value = None,
) -> Model:
    """The temperature follows a `schedule` of (time, temperature) or, by feedback, the recipe for a `target`.

    `cooling` tells how: it is imposed if "ideal", it is given to the "jacket" instead, or a "pi" or a "backstepping"
    loop sets the jacket. `growth` is "plain", "size_dependent" or "two_sizes". A recipe is corrected by `count_gain`
    times the error in the number of crystals, which is measured unless there is an `observer_gain`.

    The parameters are those of Zhang (2011), but for the dissolution, the mass of water and the recipe's limits.
    """
    for name, value, choices in (("cooling", cooling, _COOLING), ("growth", growth, _GROWTH)):
        if value not in choices:
            raise ModelError(f"crystallizer has no {name} {value!r}. {nearest(value, choices)}")
    law, constants, shape_factor = _GROWTH[growth]
    solute = Solute(
        species="A",
        solubility="a_sat*exp(-dHf/(8.314*T))",
        nucleation="a_n1*exp(-b_n1/log(S)**2) + K_n2*dC**I_n2*Cs**J_n2",
        growth=law,
        dissolution=("K_diss*dC" + "*(1 + a*x)**b" * (growth == "size_dependent")) if dissolution else None,
        constants={"a_sat": 7.492e6, "dHf": 32424.6}
        | _NUCLEATION
        | constants
        | ({"K_diss": 5e-8} if dissolution else {}),
        molar_mass=0.14614,
        density=1360,
        shape_factor=shape_factor,
        enthalpy=-48000,
        solid_heat_capacity=75.33,
        dissolved_heat_capacity=372,
    )
    usual_size = (1.2e-3, 0.4e-3) if growth == "two_sizes" else 0.8e-3

    plant = Model("crystallizer")
    jacket = Jacket(ua=_UA)
    batch = plant.add(
        "batch",
        Crystallizer(
            solute=solute,
            medium=plant.add("water", Liquid(heat_capacity=16.65 * 75.33 / (1000 * _VOLUME))),
            volume=_VOLUME,
            concentration={"A": 39.64},
            temperature=None if cooling == "ideal" else _START,
            jacket=jacket,
            seed=seed,
            method=method,
            max_size=usual_size if max_size is None else max_size,
            nodes=nodes,
        ),
    )
    concentration = plant.add("C", Sensor(batch.concentration["A"]))
    temperature = plant.add("T", Sensor(batch.temperature))
    plant.add("Tj", Sensor(jacket.temperature))
    plant.add("Cs", Sensor(batch.solids))

    count: Value = None
    if observer_gain is not None:
        measured = {"concentration": concentration, "temperature": temperature}
        count = plant.add("observer", MomentObserver(batch, gain=observer_gain, differentiate=True, **measured))
    elif target is not None:
        count = plant.add("N", Sensor(batch.moment[0]))
    wanted: Value
    if target is None:
        times, temperatures = zip(*schedule)
        wanted = plant.add("schedule", Table(input=t, x=times, y=temperatures) if times[1:] else Input(*temperatures))
    else:
        recipe = PopulationBalance.of(batch, low=278, high=330).reach(target)
        wanted = plant.add("recipe", recipe.controller(progress=concentration, measurement=count, gain=count_gain))

    if cooling == "pi":
        wanted = wanted + plant.add(
            "inner", PID(measurement=temperature, setpoint=wanted, proportional=50, integral=0.5)
        )
    elif cooling == "backstepping":
        balance = {"capacity": batch.heat_capacity, "conductance": _UA, "load": batch.heat_release}
        wanted = plant.add(
            "inner", BacksteppingController(measurement=temperature, setpoint=wanted, gain=0.05, **balance)
        )
    plant.connect(wanted, batch.imposed_temperature if cooling == "ideal" else jacket.temperature)
    return plant
