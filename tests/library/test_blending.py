"""Blending trees: the flowsheet matrix and its checks, the way to a model and back, and the product."""

import numpy as np
import pandas as pd
import pytest
from blending_cases import CASES, PROPERTIES, TOLERANCES, as_inputs, plant_of, random_flowsheet, table_of

import bondgraph as bg
from bondgraph import supervision
from bondgraph.library import (
    BaseFeed,
    Blender,
    Drain,
    Flowsheet,
    FlowSource,
    IdealGas,
    Liquid,
    PlugFlowPipe,
    Pump,
    Species,
    Tank,
    Tee,
    Valve,
)

THREE = [[-1, -1, 0, 2, 0], [0, 0, -1, -2, 3]]
GAS = IdealGas(species=[Species(name, molar_mass=0.03, heat_capacity=30) for name in "ab"])
SULPHUR = {"sulphur": {"a": 10, "b": 100}}


def wired(*chains, **parts):
    """A model from chains of names, with the feeds a and b, a blender and a drain unless they are replaced."""
    usual = {"a": BaseFeed(flow=0.1), "b": BaseFeed(flow=0.3), "blender": Blender(properties=SULPHUR), "drain": Drain()}
    plant = bg.Model("site")
    for name, part in (usual | parts).items():
        plant.add(name, part)
    for chain in (*chains, "blender drain"):
        plant.connect(*(plant[name] for name in chain.split()))
    return plant


def test_paths_and_inputs_follow_from_the_matrix():
    case = CASES["flowsheet"]["five_bases"]
    flowsheet = Flowsheet(case["Mf"], [1, 2, "3000 L"], bases=list("12345"), preblends=list("678"))
    assert [[int(name) - 5 for name in path] for path in flowsheet.paths.values()] == case["paths"]
    assert [list(map(int, names)) for names in flowsheet.inputs.values()] == case["inputs"]
    np.testing.assert_allclose(eval(repr(flowsheet)).volumes, [1, 2, 3])


@pytest.mark.parametrize("case", CASES["flowsheet"]["matrices"], ids=lambda case: case["name"])
def test_every_failed_check_is_reported(case):
    assert set(Flowsheet.check(case["Mf"])) == set(case["fails"])
    volumes = [1.0] * (len(case["Mf"]) - 1)
    if not case["fails"]:
        assert Flowsheet(case["Mf"], volumes).matrix.tolist() == case["Mf"]
        return
    with pytest.raises(bg.ModelError) as caught:
        Flowsheet(case["Mf"], volumes)
    assert [line.split(":")[0].strip() for line in str(caught.value).splitlines()[1:]] == case["fails"]


def test_failed_check_names_each_row_and_column_at_fault():
    failed = Flowsheet.check([[-1, -1, 0, 0, 2], [0, 0, -1, 0, 1]])
    assert failed["positive_diagonal"] == [
        "row 1 ('preblend1') has 0 in column 4 ('preblend1'), which must be positive",
        "row 1 ('preblend1') has 2 in column 5 ('blender'), which must not be positive",
    ]
    assert failed["one_consumer"] == ["column 4 ('preblend1') is consumed by 0 of the rows, not 1"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Flowsheet([-1, -1, 2]), r"has the shape \(3,\)"),
        (lambda: Flowsheet([[1, 0], [-1, 1]], [1]), r"has the shape \(2, 2\)"),
        (lambda: Flowsheet([[-1, 1], [0]]), "rows of whole numbers of one length"),
        (lambda: Flowsheet([[-0.5, -0.5, 1]]), "row 1 has -0.5 in column 1"),
        (lambda: Flowsheet([[-1, np.nan]]), "row 1 has nan in column 2"),
        (lambda: Flowsheet(THREE), "needs a volume for each of 'preblend1'"),
        (lambda: Flowsheet(THREE, [-1]), "volume of 'preblend1' must be at least 0 m3"),
        (lambda: Flowsheet(THREE, ["3 kg"]), "cannot be converted to m3"),
        (lambda: Flowsheet(THREE, [1], bases=["a", "b"]), "3 names as its bases"),
        (lambda: Flowsheet(THREE, [1], bases=["a", "b", "a"]), "Two streams of the flowsheet are named 'a'"),
        (lambda: Flowsheet(THREE, [1], base=["a", "b", "c"]), "Did you mean 'bases'"),
        (lambda: Flowsheet(THREE, [1]).to_model(properties={"s": [1, 2]}, flows=[1, 1, 1]), "a 's' for each of"),
        (lambda: Flowsheet(THREE, [1]).to_model(properties={"s": [1, 2, 3]}, flows={"base": 1}), "Did you mean"),
        (lambda: Flowsheet(THREE, [1]).to_model(properties={"s": [1, 2, 3]}, flows=[1, -1, 1]), "flow of 'base2'"),
        (lambda: Blender(properties={"s": [1, 2]}), "a mapping of mappings"),
        (lambda: Blender(properties={"s": {"a": 1, "b": 2}, "d": {"a": 1}}), "lack the 'd' of 'b'"),
        (lambda: wired("a blender", "b blender", a=BaseFeed(flow=1, medium=GAS)).compile(), "serves a Liquid only"),
        (
            lambda: wired("a blender", "b blender", blender=Blender(properties={"s": {"a": 1, "bb": 2}})).compile(),
            "properties for 'bb', which nothing supplies. Did you mean 'b'",
        ),
    ],
)
def test_bad_data_are_refused(make, message):
    with pytest.raises(bg.ModelError, match=message):
        make()


def test_delays_in_series_are_those_of_one_long_pipe():
    case = CASES["composition"]
    flowsheet = Flowsheet([[-1, 1, 0, 0], [0, -1, 1, 0], [0, 0, -1, 1]], [case["V1"], case["V2"]])
    system = flowsheet.to_model(properties={"s": [1]}, flows=[case["flow"][0][1]]).compile()
    inputs, expected = {"base1.flow": pd.Series(dict(case["flow"]))}, pd.DataFrame(case["expected"])
    run = system.simulate(expected["t"], inputs=inputs)
    at_entry = system.simulate(run["preblend2.entered"], inputs=inputs)["preblend1.delay"]
    found = [run["preblend2.delay"], at_entry, run["preblend1.delay"], run["preblend2.delay"] + at_entry]
    np.testing.assert_allclose(np.transpose(found), expected.drop(columns="t"), rtol=TOLERANCES["plant_rel"])


@pytest.mark.parametrize("name", CASES["plant"])
def test_product_of_a_tree_is_exact(name):
    case = CASES["plant"][name]
    flowsheet, plant = plant_of(case, case["schedule"][0][1])
    run = plant.compile().simulate(case["times"], inputs=as_inputs(flowsheet.bases, case["schedule"]))
    fractions = table_of(run, "blender.fraction", flowsheet.bases)
    np.testing.assert_allclose(fractions, case["U"], atol=TOLERANCES["plant_abs_U"], rtol=0)
    np.testing.assert_allclose(run.to_pandas(PROPERTIES), case["y"], rtol=TOLERANCES["plant_rel"])
    delays = run.to_pandas([f"{pipe}.delay" for pipe in flowsheet.preblends])
    np.testing.assert_allclose(delays, case["delays"], rtol=TOLERANCES["plant_rel"])

    log = pd.DataFrame.from_dict(dict(case["schedule"]), "index", columns=flowsheet.bases)
    from_log = flowsheet.fractions(log.reindex(log.index.union(case["times"]))).loc[case["times"]]
    np.testing.assert_allclose(from_log, case["U"], atol=TOLERANCES["plant_abs_U"], rtol=0)


@pytest.mark.parametrize("seed", range(12))
def test_random_tree_conserves_each_base_and_its_fractions_sum_to_one(seed):
    """Some flows stop. At the end the first flows return and flush the pipes, so the holdups are as they began."""
    random = np.random.default_rng(seed)
    flowsheet = random_flowsheet(random)
    bases, count = flowsheet.bases, len(flowsheet.bases)
    steady = random.uniform(0.1, 0.3, count)
    flows = np.vstack((random.uniform(0, 0.3, (6, count)) * (random.random((6, count)) < 0.7), steady))
    starts = np.append(0, np.cumsum(random.uniform(5, 60, 6)))
    end = starts[-1] + flowsheet.volumes.sum() / steady.min() + 1
    plant = flowsheet.to_model(properties={"s": range(count)}, flows=steady)
    read = Flowsheet.from_model(plant)
    assert (read.matrix.tolist(), list(read.volumes)) == (flowsheet.matrix.tolist(), list(flowsheet.volumes))

    for base in bases:
        meter = plant.add(f"{base}_meter", bg.Sf(plant["blender"].flow * plant["blender"].fraction[base]))
        plant.connect(meter, plant.add(f"{base}_delivered", bg.C(1.0)))
    times = np.union1d(np.linspace(0, end, 200), starts)
    run = plant.compile().simulate(times, inputs=as_inputs(bases, zip(starts, flows)))
    fractions, held = table_of(run, "blender.fraction", bases), flows[np.searchsorted(starts, times, "right") - 1]
    assert fractions.min() >= -1e-12
    np.testing.assert_allclose(fractions.sum(axis=1), held.any(axis=1), atol=1e-9)
    np.testing.assert_allclose(fractions[-1], steady / steady.sum(), atol=1e-9)
    delivered = [run[f"{base}_delivered.q"][-1] for base in bases]
    np.testing.assert_allclose(delivered, np.diff(starts, append=end) @ flows, atol=1e-6, rtol=0)

    log = pd.DataFrame(np.vstack((steady, held)), np.append(-1, times), bases)
    np.testing.assert_allclose(flowsheet.fractions(log)[1:], fractions, atol=1e-8)


def test_history_fills_the_pipes_as_a_run_would():
    case = CASES["plant"]["five_bases"]
    (_, before), (_, first), (start, second) = case["schedule"]
    flowsheet, plant = plant_of(case, before, history=[(start, first), ("30 s", second)])
    run = plant.compile().simulate(np.array(case["times"][2:]) - 450)
    np.testing.assert_allclose(table_of(run, "blender.fraction", flowsheet.bases), case["U"][2:], atol=1e-8)


def test_preblend_without_a_volume_is_a_tee():
    flowsheet = Flowsheet(THREE, [0])
    plant = flowsheet.to_model(properties={"s": [1, 2, 4]}, flows=[1, 1, 2])
    assert plant.compile().simulate([0], inputs={"base1.flow": 5})["s"][0] == pytest.approx(15 / 8)
    log = pd.DataFrame([[1, 1, 2], [5, 1, 2]], [0, 1], flowsheet.bases)
    np.testing.assert_allclose(flowsheet.fractions(log), [[1 / 4, 1 / 4, 1 / 2], [5 / 8, 1 / 8, 2 / 8]])


def test_without_a_flow_there_is_no_product():
    plant = wired("a pipe blender", "b blender", pipe=PlugFlowPipe(volume=1))
    stop = {"a.flow": pd.Series({0: 0.1, 5: 0}), "b.flow": pd.Series({0: 0.3, 5: 0})}
    run = plant.compile().simulate([1, 9], inputs=stop)
    assert list(run["blender.flowing"]) == [1, 0]
    np.testing.assert_allclose(table_of(run, "blender.fraction", "ab"), [[0.25, 0.75], [0, 0]])
    assert 10 <= run["blender.product.sulphur"][1] <= 100


def test_tanks_pumps_and_valves_make_a_tree_too():
    """The pipes are added downstream first, and come out upstream first."""
    oil = Liquid(density=840)
    plant = wired(
        "a pump valve first tee second blender",
        "b tee",
        a=Tank(area=100, level=5, concentration={"a": 1}, medium=oil),
        b=FlowSource(flow=0.3 * 840, concentration={"b": 1}),
        pump=Pump(capacity=84, slip=0),
        valve=Valve(cd=1),
        second=PlugFlowPipe(length=4, diameter=1),
        first=PlugFlowPipe(volume=2),
        tee=Tee(),
    )
    flowsheet = Flowsheet.from_model(plant)
    assert flowsheet.paths == {"a": ["first", "second"], "b": ["second"]}
    assert flowsheet.matrix.tolist() == [[-1, 0, 1, 0, 0], [0, -1, -1, 2, 0], [0, 0, 0, -2, 2]]
    np.testing.assert_allclose(flowsheet.volumes, [2, np.pi])
    run = plant.compile().simulate([50])
    assert (run["blender.flow"][0], run["blender.product.sulphur"][0]) == pytest.approx((0.4, 77.5))


def test_tree_is_read_through_a_nested_model_and_among_several():
    rack = bg.Model("rack")
    pipe = rack.add("pipe", PlugFlowPipe(volume=3))
    for name in "ab":
        rack.connect(rack.add(name, BaseFeed(flow=0.1)), pipe)
    rack.expose("outlet", pipe.outlet)
    plant = wired(
        "a blender", "b blender", "rack other spare", rack=rack, other=Blender(properties=SULPHUR), spare=Drain()
    )
    assert Flowsheet.from_model(plant, blender="other").inputs == {"rack.pipe": ["a", "b"], "blender": ["rack.pipe"]}
    assert plant.compile().simulate([1])["other.product.sulphur"][0] == pytest.approx(55)
    with pytest.raises(bg.ModelError, match="has the blenders 'blender' and 'other'. Name one"):
        Flowsheet.from_model(plant)


@pytest.mark.parametrize(
    ("chains", "parts", "message"),
    [
        (["a p q blender", "p blender", "b blender"], {}, "a stream divides between 'blender' and 'q'"),
        (["a p q blender", "q p", "b blender"], {}, "a stream divides between"),
        (
            ["a p blender", "b q blender"],
            {"b": FlowSource(flow=1, concentration={"b": 2})},
            "'b' is no plug-flow pipe, and does not supply",
        ),
        (
            ["a p blender", "b q blender", "c q"],
            {"c": FlowSource(flow=1, concentration={"a": 1})},
            "'a' reaches it by two",
        ),
        (["a p q blender"], {"p": PlugFlowPipe(volume=1, concentration={"b": 1})}, "No line brings 'b' to 'blender'"),
        (["a p blender", "b blender", "q blender"], {}, "nothing enters 'q'"),
        (["a p blender", "b q blender"], {"q": PlugFlowPipe(volume=1 + bg.t)}, "'q.volume' must be a number"),
    ],
)
def test_model_that_is_no_tree_is_refused(chains, parts, message):
    plant = wired(*chains, **{"p": PlugFlowPipe(volume=1), "q": PlugFlowPipe(volume=1)} | parts)
    with pytest.raises(bg.ModelError, match=message):
        Flowsheet.from_model(plant)


def test_blender_warns_of_a_stream_whose_properties_it_lacks():
    plant = wired("a blender", "b blender", "c blender", c=BaseFeed(flow=0.1))
    with pytest.warns(bg.ModelWarning, match="fractions of 'a' and 'b' do not sum to 1"):
        plant.compile().simulate([1])


def test_reverse_flow_through_the_blender_stops_the_run():
    plant = wired("a blender", "b blender", b=FlowSource(flow=300 - 100 * bg.t, concentration={"b": 1}))
    with pytest.raises(bg.SolverError, match="At t = 4 s in 'blender': the flow runs backwards"):
        plant.compile().simulate(10)


def test_log_with_a_negative_flow_is_refused():
    flowsheet = Flowsheet(THREE, [1])
    with pytest.raises(bg.DataError, match="a negative flow at 60 s for 'base2'"):
        flowsheet.fractions(pd.DataFrame([[1, 1, 1], [1, -1, 1]], [0, 60], flowsheet.bases))


def test_base_that_goes_off_its_quality_is_seen_by_that_property_alone():
    _, plant = plant_of(CASES["plant"]["three_bases_with_stop"], [0.06, 0.06, 0.03])
    system, fault = plant.compile(), bg.Fault("blender.shift.sulphur.base2", size=10, start=100)
    change = system.simulate([0, 200], faults=[fault]).to_pandas(PROPERTIES).diff().iloc[1]
    np.testing.assert_allclose(change, [0, 0, 4], atol=1e-9)
    design = supervision.analyze(system)
    assert design.signatures.loc[fault.mode].sum() >= 1
    assert not any({fault.mode, "blender.shift.cetane.base2"} <= group for group in design.classes)
