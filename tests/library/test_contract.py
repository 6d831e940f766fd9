"""What every component of the library promises, tried on its rig."""

import inspect
from contextlib import nullcontext

import numpy as np
import pytest
from library_rigs import RIGS

import bondgraph as bg
from bondgraph import library
from bondgraph._units import scale_of

COMPONENTS = {
    name: each
    for name in library.__all__
    if inspect.isclass(each := getattr(library, name)) and issubclass(each, bg.Component)
    if each is not library.FluidComponent
}
DURATION = {"running empty": 20000}


def test_every_component_has_a_rig():
    assert {name for name, _ in RIGS} == set(COMPONENTS)


@pytest.mark.parametrize("name", COMPONENTS)
def test_component_documents_each_quantity_with_its_unit(name):
    """Only a block, which takes any signal, and a rate constant or a moment, with its order, may leave it open."""
    kind = COMPONENTS[name]
    assert vars(kind)["__doc__"]
    for key, declared in (kind._declared | {key: each.member for key, each in kind._families.items()}).items():
        assert declared.description, key
        if declared.unit is None:
            assert (name, "signal") in RIGS or key.endswith(("rate_constant", "moment")), key
        elif declared.unit:
            assert scale_of(declared.unit).factor > 0, key


def with_accounts(rig):
    """Add, for each thing that is conserved, a sensor of what is held and one of that less all that was supplied."""
    for name, held in rig.held.items():
        rig.model.add(f"{name}_held", bg.Sensor(held))
        if name in rig.supplied:
            total = rig.model.add(f"{name}_supplied", bg.C(1.0))
            rig.model.connect(rig.model.add(f"{name}_supply", bg.Sf(rig.supplied[name] + 0 * bg.t)), total)
            held = held - total.q
        rig.model.add(f"{name}_balance", bg.Sensor(held))
    return rig.model.compile()


@pytest.mark.parametrize("key", RIGS, ids="-".join)
def test_component_conserves_survives_and_linearises(key):
    rig = RIGS[key]()
    system = with_accounts(rig)
    for case, keywords in rig.cases.items():
        times = np.linspace(0, DURATION.get(case, 60), 13)
        with refused_if_outside(rig, case):
            run = system.simulate(times, **keywords)
        if case in rig.outside:
            continue
        assert np.isfinite(run.to_pandas().to_numpy(float)).all(), case
        if case == "running empty":
            assert_empty(run)
            continue
        for name in rig.held:
            scale = max(np.abs(run[f"{name}_held"]).max(), 1e-3)
            assert np.ptp(run[f"{name}_balance"]) <= 1e-6 * scale, (case, name)
        if rig.flow:
            sign = {"zero flow": 0, "reverse flow": -1}.get(case, 1)
            assert np.sign(run[rig.flow][1].round(7)) == sign, case
        with refused_if_outside(rig, "linear model"):
            linear = system.linearize(at=system.initial_state(**keywords), pade=2, period=rig.period)
            assert np.isfinite(np.hstack((linear.A, linear.B))).all(), case


def refused_if_outside(rig, case):
    return pytest.raises(bg.Error, match=rig.outside[case]) if case in rig.outside else nullcontext()


def assert_empty(run):
    for end in ("upper", "lower"):
        if f"{end}.mass" in run:
            mass = run[f"{end}.mass"]
            assert mass.min() > -1e-6
            assert mass[-1] < 1e-3 * mass[0]
