"""Closed networks of vessels, tees, valves and pumps, drawn at random, whose valves open and shut."""

import numpy as np
import pytest
from netlist import species

import bondgraph as bg
from bondgraph import library as lib

KINDS = ("water", "brine", "mixture", "gas")


def draw_vessel(random, kind, medium):
    keywords = {} if kind == "water" else {"temperature": random.uniform(280, 360), "medium": medium}
    if kind == "brine":
        keywords["concentration"] = {"A": random.choice([0, 100])}
    elif kind != "water":
        keywords["composition"] = {"A": random.choice([0, 1]), "D": random.uniform(0.1, 1)}
    if kind == "gas":
        return lib.GasVessel(volume=random.uniform(0.1, 1), pressure=random.uniform(1e5, 8e5), **keywords)
    return lib.Tank(area=random.uniform(0.5, 2), level=random.uniform(0.5, 3), **keywords)


def draw_passage(random, kind):
    cd = 10 ** random.uniform(-2.5, -1.5) * (1e-3 if kind == "gas" else 1)
    choice = random.integers(6)
    if choice == 0:
        return lib.CheckValve(cd=cd)
    if choice == 1 and kind != "gas":
        return lib.Pump(capacity=random.uniform(0.2, 1), slip=5e-5)
    if choice == 2:
        return lib.Pipe(diameter=0.005 if kind == "gas" else 0.03, length=random.uniform(2, 20))
    return lib.GasValve(area=cd) if kind == "gas" and choice < 5 else lib.Valve(cd=cd)


def draw_network(seed):
    """The model, the names of its vessels, and the openings of its valves."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    medium = {"mixture": lib.LiquidMixture, "gas": lib.IdealGas}.get(kind, lib.Liquid)(species=species("AD"))
    model, inputs = bg.Model("network"), {}
    vessels = [model.add(f"vessel{k}", draw_vessel(random, kind, medium)) for k in range(random.integers(2, 4))]
    nodes = [*vessels, *(model.add(f"tee{k}", lib.Tee()) for k in range(random.integers(1, 4)))]
    pairs = [(k, random.integers(k)) for k in range(1, len(nodes))]
    pairs += [random.choice(len(nodes), 2, replace=False) for _ in range(random.integers(3))]
    pairs = [tuple(random.permutation(pair)) for pair in pairs]
    for tee in range(len(vessels), len(nodes)):
        pairs += [(tee, random.integers(len(vessels)))] * (tee not in [a for a, _ in pairs])
        pairs += [(random.integers(len(vessels)), tee)] * (tee not in [b for _, b in pairs])
    for number, (source, target) in enumerate(pairs):
        part = model.add(f"part{number}", draw_passage(random, kind))
        model.connect(nodes[source].outlet, part, nodes[target].inlet)
        if isinstance(part, lib.Valve | lib.GasValve):
            first, second = np.sort(random.uniform(0, 60, 2)).round(1)
            shapes = [
                "1",
                f"step(t - {first})",
                f"1 - step(t - {first}) + step(t - {second})",
                f"max(0, 1 - t/{second + 1})",
            ]
            inputs[f"part{number}.opening"] = shapes[random.integers(4)]
    return model, [each._label for each in vessels], inputs


@pytest.mark.parametrize("seed", range(16))
def test_closed_network_keeps_its_mass_energy_and_species(seed):
    model, vessels, inputs = draw_network(seed)
    run = model.compile().simulate(np.linspace(0, 60, 7), inputs=inputs)
    kind = KINDS[seed % len(KINDS)]
    for name in ["mass"] if kind == "water" else ["mass", "energy" if kind == "gas" else "enthalpy", "amount.A"]:
        each = np.array([run[f"{vessel}.{name}"] for vessel in vessels])
        assert np.ptp(each.sum(axis=0)) <= 1e-6 * max(np.abs(each).max(), 1e-3), name
    assert np.isfinite(run.to_pandas().to_numpy(float)).all()
