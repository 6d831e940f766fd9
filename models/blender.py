"""An in-line diesel blender, some of whose bases share pipes on the way to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

from bondgraph import Fault, Model, ModelError, step, t
from bondgraph._errors import nearest, spelt_right
from bondgraph._language.signals import Value
from bondgraph._units import number
from bondgraph.controllers import BlendController, GradientEstimator
from bondgraph.library import Flowsheet
from bondgraph.models._demo import Demo

# The blend varies, or a change in one base could not be told from one in another.
_SWING = {"base2.flow": 0.06 - 0.04 * (step(t - 600) - step(t - 2400))}

DEMO = Demo(
    duration=3600,
    fault=Fault("blender.shift.sulphur.base2", size=15.0, start=1500),
    noise={"density": 0.05, "cetane": 0.02, "sulphur": 0.1},
    healthy_inputs=_SWING,
    faulty_inputs=_SWING,
    pade=2,
    variant="open_loop",
)


class _Scenario(NamedTuple):
    """The pipes are filled with the blend `before`, by default the recipe, and then by those of `history`."""

    flowsheet: Flowsheet
    properties: dict[str, list[float]]
    recipe: Sequence[float]
    points: int
    before: Sequence[float] | None = None
    history: Sequence[tuple[float, Sequence[float]]] = ()
    first_guess: dict[str, list[float]] | None = None


# Density in kg/m3, cetane index, and sulphur in ppm.
_LOW, _HIGH = {"cetane": 51.0}, {"density": 845.0, "sulphur": 50.0}
_SCALE = {"density": 10.0, "cetane": 2.0, "sulphur": 10.0}
_THREE = _Scenario(
    Flowsheet([[-1, -1, 0, 2, 0], [0, 0, -1, -2, 3]], [53.3]),
    {"density": [838, 870, 820], "cetane": [55, 44, 54], "sulphur": [30, 110, 8]},
    recipe=(0.42, 0.4, 0.18),
    points=3,
)
_FIVE = _Scenario(
    Flowsheet(
        [
            [0, 0, 0, -1, -1, 2, 0, 0, 0],
            [-1, -1, 0, 0, 0, 0, 2, 0, 0],
            [0, 0, -1, 0, 0, 0, -2, 3, 0],
            [0, 0, 0, 0, 0, -2, 0, -3, 5],
        ],
        [31.7, 51.1, 58.3],
    ),
    {"density": [838, 870, 850, 820, 832], "cetane": [55, 44, 50, 54, 53], "sulphur": [30, 110, 60, 8, 25]},
    recipe=(0.22, 0.33, 0.25, 0.1, 0.1),
    points=5,
)
_SCENARIOS = {
    "three_bases": _THREE,
    "five_bases": _FIVE,
    "three_bases_layered": _THREE._replace(
        before=(0.5, 0.3, 0.2), history=[(70, (0.3, 0.5, 0.2)), (130, (0.55, 0.25, 0.2))]
    ),
    "five_bases_layered": _FIVE._replace(
        before=(0.25, 0.2, 0.2, 0.2, 0.15),
        history=[(170, (0.1, 0.4, 0.25, 0.05, 0.2)), (230, (0.25, 0.2, 0.2, 0.2, 0.15))],
    ),
    "with_estimator": _THREE._replace(
        first_guess={"density": [836, 866, 821], "cetane": [55.5, 45, 54], "sulphur": [27, 100, 8]}
    ),
}


@spelt_right
def build(
    *,
    scenario: str = "five_bases",
    control: bool = True,
    points: int | Literal["all"] | None = None,
    timing: Literal["frozen", "exact"] = "frozen",
    flow: Value = 0.15,
    period: Value = 60.0,
) -> Model:
    """The sensors are density in kg/m3, cetane, and sulphur in ppm. The recipe is off specification.

    `scenario` is "five_bases" or "three_bases"; either with "_layered", for a slug of poor product in the pipes; or
    "with_estimator", for three bases whose properties the controller must learn. `points` is by default the number of
    bases. Without `control`, the inputs are the flows of the bases. The flowsheets are those of Barraud (2006).
    """
    if scenario not in _SCENARIOS:
        raise ModelError(f"blender has no scenario {scenario!r}. {nearest(scenario, _SCENARIOS)}")
    case, total = _SCENARIOS[scenario], number(flow, "m3/s", "The flow of blender")
    bases, before = case.flowsheet.bases, case.before or case.recipe
    plant = case.flowsheet.to_model(
        name="blender",
        properties=case.properties,
        flows=[total * share for share in before],
        history=[(duration, [total * share for share in blend]) for duration, blend in case.history],
    )
    if not control:
        return plant
    estimator = None
    if case.first_guess is not None:
        estimator = GradientEstimator(
            initial={name: dict(zip(bases, row)) for name, row in case.first_guess.items()},
            measurement={name: plant[name] for name in case.first_guess},
            time_constant=180.0,
        )
    controller = BlendController(
        model=plant,
        flow=total,
        period=period,
        recipe=dict(zip(bases, case.recipe)),
        initial=dict(zip(bases, case.history[-1][1])) if case.history else None,
        low=_LOW,
        high=_HIGH,
        scale=_SCALE,
        points=case.points if points is None else points,
        timing=timing,
        estimator=estimator,
    )
    plant.add("control", controller)
    for base in bases:
        plant.connect(controller.output[base], plant[base].flow)
    return plant


def open_loop() -> Model:
    """The blender of three bases, two of which share a pipe, with their flows as its inputs."""
    return build(scenario="three_bases", control=False)
