"""A jacketed tube with an exothermic reaction and a hot spot, moved to a new profile by availability control."""

from __future__ import annotations

import math
from typing import Any

from bondgraph import Fault, Model, ModelError, Sensor
from bondgraph._errors import nearest, spelt_right
from bondgraph.controllers import Availability, AvailabilityController
from bondgraph.library import (
    Drain,
    Film,
    FlowSource,
    Jacket,
    LiquidMixture,
    Pump,
    Reaction,
    Reservoir,
    Species,
    Tank,
    TubularReactor,
    Valve,
)
from bondgraph.library._formulas import GAS_CONSTANT, STANDARD_TEMPERATURE
from bondgraph.models._demo import Demo

DEMO = Demo(
    duration=600,
    fault=Fault("tube.jacket.fouling", size=0.2, start=300),
    noise={"T1": 0.02, "T2": 0.02, "T3": 0.02, "L": 0.001},
    healthy_inputs={"tube.jacket.temperature": "370 + 10*sin(t/60)"},
    faulty_inputs={"tube.jacket.temperature": "370 + 10*sin(t/80)"},
    variant="monitored",
    arrs="junction",
)

# The source takes the gas constant for 8.314. These keep its R/M and E/R.
MOLAR_MASS, ACTIVATION_ENERGY = 5e-4 * GAS_CONSTANT / 8.314, 72335 * GAS_CONSTANT / 8.314
# The heat capacity, enthalpy and entropy of a kilogram at 300 K.
_SPECIES = {"A": (150480.0, 0.0, 210400.0), "B": (120000.0, -9.15e6, 180200.0)}
_FEED: dict[str, Any] = {"temperature": 330.0, "composition": {"A": 1.0}}
# For each kind of control, the availability that decays, whether it does so with the squared errors, and the gain.
_CONTROLS = {
    "reduced": (True, False, 0.08),
    "reduced_quadratic": (True, True, 350.0),
    "whole": (False, False, 0.08),
    "whole_quadratic": (False, True, 6000.0),
}


def mixture(density: float = 100.0) -> LiquidMixture:
    """The two liquids."""
    species = [
        Species(
            name,
            molar_mass=MOLAR_MASS,
            heat_capacity=MOLAR_MASS * cp,
            formation_enthalpy=MOLAR_MASS * (h + cp * (STANDARD_TEMPERATURE - 300)),
            entropy=MOLAR_MASS * (s + cp * math.log(STANDARD_TEMPERATURE / 300)),
        )
        for name, (cp, h, s) in _SPECIES.items()
    ]
    return LiquidMixture(species=species, density=density, reference_temperature=300.0)


def reaction(reversible: bool = False) -> Reaction:
    """As published it runs one way, and so on past equilibrium, against the second law."""
    equation = "A <=> B" if reversible else "A -> B"
    return Reaction(equation, rate_constant=1.2e9, activation_energy=ACTIVATION_ENERGY, thermodynamic=reversible)


def errors(cell: Any) -> list[Any]:
    """The temperature in units of 10 K, and a tenth of each mass fraction."""
    return [cell.temperature / 10, *(0.1 * MOLAR_MASS * cell.concentration[name] / cell.density for name in _SPECIES)]


@spelt_right
def tube(
    *,
    cells: int = 100,
    zones: int | None = None,
    density: float = 100.0,
    dispersion: float = 1e-3,
    conductivity: float = 1.5e4,
    reversible: bool = False,
    films: bool = False,
) -> TubularReactor:
    """The tube, 1 m long and of 1 m2, full of feed. With `films` both ends face the feed.

    The species, the reaction and the jacket are those of Zhou (2015). The defaults here and the films are assumed.
    """
    film = Film(area=1.0, mass_transfer=0.01, heat_transfer=5e4, **_FEED) if films else None
    return TubularReactor(
        length=1.0,
        area=1.0,
        cells=cells,
        scheme="central",
        dispersion=dispersion,
        conductivity=conductivity,
        medium=mixture(density),
        reactions=[reaction(reversible)],
        jacket=Jacket(ua=1.25e5, temperature=370.0, zones=zones),
        inlet_film=film,
        outlet_film=film,
        **_FEED,
    )


def open_loop(*, velocity: float = 0.005, density: float = 100.0, films: bool = False, **options: Any) -> Model:
    """The `tube` with its feed; or, with `films`, at rest."""
    plant = Model("tubular_reactor")
    reactor = plant.add("tube", tube(density=density, films=films, **options))
    if not films:
        plant.connect(plant.add("feed", FlowSource(flow=density * velocity, **_FEED)), reactor)
    return plant


def monitored(*, cells: int = 10, **options: Any) -> Model:
    """The tubular reactor between a pump and a tank, on its steady profile, with three thermocouples and a level."""
    plant = Model("tubular_reactor")
    parts = {
        "supply": Reservoir(**_FEED),
        "pump": Pump(capacity=0.5),
        "tube": tube(cells=cells, **options),
        "tank": Tank(area=0.5, level=0.6, **_FEED),
        "valve": Valve(cd=0.02),
        "drain": Drain(),
    }
    plant.connect(*(plant.add(name, part) for name, part in parts.items()))
    plant["tube"].start_from(plant.compile().steady_state())
    _add_thermocouples(plant, cells)
    plant.add("L", Sensor(plant["tank"].level))
    return plant


def _add_thermocouples(plant: Model, cells: int) -> None:
    for number, cell in enumerate((1, cells // 5 + 1, cells), 1):
        plant.add(f"T{number}", Sensor(plant[f"tube.cell{cell}.temperature"]))


@spelt_right
def build(
    *,
    control: str | None = "reduced",
    gain: float | None = None,
    cells: int = 100,
    zones: int | None = None,
    average: bool = False,
    start: float = 350.0,
    target: float = 370.0,
    velocity: float = 0.005,
    low: float | None = None,
    high: float | None = None,
    **options: Any,
) -> Model:
    """The tube starts on the steady profile for a jacket at `start`, in K, and is sent to that for `target`.

    `control` is "reduced", "whole", "reduced_quadratic", "whole_quadratic" or None. The jacket has a zone for each
    cell under control and is one without, unless `zones` are given. The other keywords are those of `tube` and
    of the `AvailabilityController`. Ar and A are the two availabilities, and T1 to T3 are thermocouples.
    """
    if control is not None and control not in _CONTROLS:
        raise ModelError(f"tubular_reactor has no control {control!r}. {nearest(control, _CONTROLS)}")
    plant = open_loop(cells=cells, zones=zones or (cells if control else None), velocity=velocity, **options)
    system = plant.compile()
    jackets = [name for name in system.inputs if name.startswith("tube.jacket.")]
    first, last = (system.steady_state(inputs=dict.fromkeys(jackets, each)) for each in (start, target))
    plant["tube"].start_from(first)
    if control is None:
        measure = plant.add("availability", Availability(model=system, target=last))
        for name in jackets:
            plant[name.removesuffix(".temperature")].temperature = target
    else:
        reduced, quadratic, usual = _CONTROLS[control]
        measure = AvailabilityController(
            model=system,
            target=last,
            manipulated=jackets,
            reduced=reduced,
            errors=errors if quadratic else None,
            gain=usual if gain is None else gain,
            schedule="exp(-x/2) + (1 - exp(-x/2))*min(velocity*t, 1)",
            constants={"velocity": velocity},
            average=average,
            inputs=[name for name in system.inputs if name.endswith(("feed.temperature", "film.temperature"))],
            low=low,
            high=high,
        )
        plant.add("control", measure)
        for name in jackets:
            plant.connect(measure.output[name], plant[name])
    plant.add("Ar", Sensor(measure.reduced_availability))
    plant.add("A", Sensor(measure.availability))
    _add_thermocouples(plant, cells)
    return plant
