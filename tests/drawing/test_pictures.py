"""Flowsheets and bond graphs, read back from their SVG as a person reads the picture."""

import base64
import itertools
import json
import math
import pickle
import re
from xml.etree import ElementTree

import drawn_plants
import pytest
from matplotlib.image import imread

import bondgraph as bg
from bondgraph._drawing.shapes import ALERT, Text, extent
from bondgraph.cli import main
from bondgraph.library import Drain, FlowSource, Tank, TubularReactor, Valve
from bondgraph.models import abc_plant, ac_plant

ODD_NAME = '<b>&"it\'s"$\\frac$\x01'


def shapes(picture, tag):
    return ElementTree.fromstring(picture.to_svg()).findall(f"{{*}}{tag}")


def points(shape):
    return [tuple(map(float, pair.split(","))) for pair in shape.get("points").split()]


def texts(picture):
    return {each.text: (float(each.get("x")), float(each.get("y"))) for each in shapes(picture, "text")}


def ringed(picture, colour):
    """The texts inside outlines of that colour."""
    found = set()
    for ring in (each for each in shapes(picture, "polygon") if each.get("stroke") == colour):
        xs, ys = zip(*points(ring))
        for each in shapes(picture, "text"):
            if min(xs) < float(each.get("x")) < max(xs) and min(ys) < float(each.get("y")) < max(ys):
                found.add(each.text)
    return found


def nearest(point, places):
    return min(places, key=lambda name: math.dist(point, places[name]))


def overlapping_texts(picture):
    boxes = [(each.text, extent([each])) for each in picture._shapes if isinstance(each, Text)]
    return [
        (first, second)
        for (first, a), (second, b) in itertools.combinations(boxes, 2)
        if a.left < b.right and b.left < a.right and a.top < b.bottom and b.top < a.bottom
    ]


@pytest.fixture(scope="module")
def plant():
    return ac_plant.build().compile()


@pytest.fixture(scope="module")
def circuit():
    return drawn_plants.circuit().compile()


def test_flowsheet_runs_from_left_to_right_and_names_every_component(plant):
    picture = bg.draw_flowsheet(plant)
    train = ["feed", "pump", "tank1", "dosing", "V1", "reactor", "V2", "product", "tank2", "V3", "drain"]
    found = texts(picture)
    assert sorted(train, key=found.get) == train
    assert {*plant.outputs} - {*found} == set()
    assert overlapping_texts(picture) == []


def test_streams_of_a_recycle_join_what_the_model_joins():
    picture = bg.draw_flowsheet(drawn_plants.recycle())
    wanted = "feed>mixer mixer>P1 P1>cooler cooler>settler settler>outlet outlet>product settler>P2 P2>mixer"
    wanted = [
        tuple(each.split(">")) for each in f"{wanted} mixer>bypass bypass>settler water>cooler cooler>sewer".split()
    ]
    places = {name: (x, y - 40) for name, (x, y) in texts(picture).items() if any(name in each for each in wanted)}
    streams = [points(each) for each in shapes(picture, "polyline") if each.get("stroke-width") == "2"][:-1]
    assert sorted((nearest(each[0], places), nearest(each[-1], places)) for each in streams) == sorted(wanted)
    assert all(a[0] == b[0] or a[1] == b[1] for each in streams for a, b in itertools.pairwise(each))


def test_signals_lead_from_sensor_to_controller_to_what_it_drives():
    picture = bg.draw_flowsheet(abc_plant.build(), parts=["TA", "PA", "PI_A"])
    places = {name: texts(picture)[name] for name in ("LA", "PI_A", "PA")}
    dashed = [points(each) for each in shapes(picture, "polyline") if each.get("stroke-dasharray")][:-1]
    assert {(nearest(each[0], places), nearest(each[-1], places)) for each in dashed} == {
        ("LA", "PI_A"),
        ("PI_A", "PA"),
    }
    assert "TB" not in texts(picture)


@pytest.mark.parametrize("build", [abc_plant.build, drawn_plants.recycle, drawn_plants.train, drawn_plants.circuit])
def test_no_text_of_a_flowsheet_covers_another(build):
    picture = bg.draw_flowsheet(build())
    assert overlapping_texts(picture) == []
    assert picture._width < 1600


@pytest.mark.parametrize(("name", "inside"), [("reactor.side.onset", "reactor"), ("V1", "V1"), ("TR.bias", "TR")])
def test_a_mark_rings_the_component_of_a_fault_and_no_other(plant, name, inside):
    assert ringed(bg.draw_flowsheet(plant, marked=[name]), ALERT) - {"CSTR", "Valve"} == {inside}


def test_nested_models_are_opened():
    inner = bg.Model("pair")
    first, second = inner.add("first", Tank(area=1)), inner.add("second", Tank(area=1))
    inner.connect(first, inner.add("pipe", Valve(cd=1)), second)
    inner.expose("inlet", first.inlet), inner.expose("level", second.level)
    outer = bg.Model("site")
    outer.connect(outer.add("feed", FlowSource(flow=1)), outer.add("unit", inner))
    outer.connect(second, outer.add("outlet", Valve(cd=1)), outer.add("drain", Drain()))
    outer.add("L", bg.Sensor("unit.level"))
    found = texts(bg.draw_flowsheet(outer))
    assert found["feed"] < found["unit.first"] < found["unit.second"]
    assert found["L"][0] == found["unit.second"][0]


class LongSum(bg.Component):
    term: bg.Parameter = bg.Parameter("", "what is added up", default=1.0)
    output = bg.Variable("", "the sum")

    def build(self):
        self.equation("output = total", total=sum([self.term] * 1000, self.term))


def test_a_system_is_drawn_as_it_was_compiled_even_from_a_pickle():
    model = bg.Model("sum")
    model.add("y", bg.Sensor(model.add("adder", LongSum())))
    system = model.compile()
    before = bg.draw_flowsheet(system).to_svg()
    model.add("later", bg.Sensor("adder"))
    assert bg.draw_flowsheet(pickle.loads(pickle.dumps(system))).to_svg() == before


def read_bonds(picture, places):
    """Each half arrow as its tail, its head, and the end that has the stroke."""
    lines = [points(each) for each in shapes(picture, "polyline")]
    pairs = [(arrow, stroke) for arrow, stroke in itertools.pairwise(lines) if len(arrow) == 3][:-1]
    return sorted(
        tuple(nearest(point, places) for point in (tail, tip, ((a[0] + b[0]) / 2, (a[1] + b[1]) / 2)))
        for (tail, tip, _), (a, b) in pairs
    )


def test_half_arrows_and_strokes_are_those_of_the_textbook():
    model = bg.Model("series")
    model.connect(model.add("u", bg.Se(1)), loop := model.add("loop", bg.One()))
    for name, kind in (("r", bg.R), ("l", bg.I), ("c", bg.C)):
        model.connect(loop, model.add(name, kind(1)))
    picture = bg.draw_bond_graph(model)
    places = {name: texts(picture)[name] for name in ("u", "loop", "r", "l", "c")}
    expected = [("loop", "c", "loop"), ("loop", "l", "l"), ("loop", "r", "loop"), ("u", "loop", "loop")]
    assert read_bonds(picture, places) == expected


def test_derivative_causality_and_loops_are_marked(circuit):
    picture = bg.draw_bond_graph(circuit)
    assert ringed(picture, ALERT) == {"C", *circuit.causality.dependent}
    assert ringed(picture, "#a16207") == {"R", "R1", "R2", "R3"}


def test_bond_graph_of_a_plant_has_every_bond_clear_of_the_elements(plant):
    picture = bg.draw_bond_graph(plant)
    graph = plant.causality.graph
    numbers = [each.text for each in shapes(picture, "text") if each.get("font-size") == "8"]
    assert sorted(map(int, numbers)) == list(range(1, graph.number_of_edges() + 1))
    glyphs = [each for each in shapes(picture, "text") if each.get("font-size") == "16"]
    places = {name: (float(each.get("x")), float(each.get("y"))) for name, each in zip(graph, glyphs, strict=True)}
    assert read_bonds(picture, places) == sorted(graph.edges(data="stroke"))
    assert [pair for pair in overlapping_texts(picture) if not any(map(str.isdigit, pair))] == []
    for tail, tip, _ in (each for each in map(points, shapes(picture, "polyline")) if len(each) == 3):
        along = [(tail[0] + (tip[0] - tail[0]) * k / 30, tail[1] + (tip[1] - tail[1]) * k / 30) for k in range(31)]
        assert min(math.dist(point, (x, y - 6)) for point in along for x, y in places.values()) > 10


def test_a_row_of_cells_is_folded_and_any_cell_can_be_opened():
    model = bg.Model("line")
    tube = model.add("tube", TubularReactor(length=1, area=1, cells=12, temperature=300))
    model.connect(model.add("feed", FlowSource(flow=1)), tube, model.add("drain", Drain()))
    system = model.compile()
    whole = " ".join(texts(bg.draw_bond_graph(system)))
    assert all(each in whole for each in ("cell1", "cell2", "to cell11", "cell12"))
    assert "cell7" not in whole
    assert "cell7" in " ".join(texts(bg.draw_bond_graph(system, parts="tube.cell7")))


def test_a_picture_that_leaves_something_out_says_so(monkeypatch):
    monkeypatch.setattr("bondgraph._drawing.flowsheet._MOST_UNITS", 10)
    monkeypatch.setattr("bondgraph._drawing.folding._MOST_ELEMENTS", 10)
    picture = bg.draw_flowsheet(drawn_plants.train(10), marked=["valve8"])
    assert any("of the 32 components are shown" in each for each in texts(picture))
    assert "valve8" in ringed(picture, ALERT)
    assert {"the rest", "11 elements"} <= {*texts(bg.draw_bond_graph(drawn_plants.ladder(5)))}


def test_a_model_of_signals_alone_is_drawn():
    model = bg.Model("signals")
    model.add("y", bg.Sensor(model.add("u", bg.Input(1.0))))
    found = texts(bg.draw_flowsheet(model))
    assert found["u"][0] < found["y"][0]
    assert "This model has no bonds." in texts(bg.draw_bond_graph(model))


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("draw", [bg.draw_flowsheet, bg.draw_bond_graph])
def test_names_stay_text(draw, tmp_path):
    model = bg.Model(ODD_NAME)
    model.connect(model.add(ODD_NAME, Tank(area=1)), model.add("v", Valve(cd=1)), model.add("d", Drain()))
    picture = draw(model)
    assert ODD_NAME.replace("\x01", "\ufffd") in texts(picture)
    assert "<b>" not in picture.to_svg() + model._repr_html_() + model.compile().linearize()._repr_html_()
    picture.save(tmp_path / "odd.png")


def test_files_are_what_their_names_say_and_the_same_each_time(circuit, tmp_path):
    picture = bg.draw_bond_graph(circuit)
    for name in ("a.svg", "a.PNG", "a.pdf"):
        picture.save(tmp_path / name)
    assert (tmp_path / "a.svg").read_text("utf-8") == bg.draw_bond_graph(drawn_plants.circuit()).to_svg()
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    pixels = imread(tmp_path / "a.PNG", "png")
    assert pixels.shape[:2] == pytest.approx((2 * picture._height, 2 * picture._width), abs=1)
    assert 0.005 < (pixels[..., :3].max(axis=2) < 0.5).mean() < 0.2


def test_bad_requests_are_refused_by_name(plant, circuit, tmp_path):
    for message, call in {
        "Did you mean 'reactor'": lambda: bg.draw_bond_graph(plant, parts=["reacter"]),
        "Did you mean 'V1.blockage'": lambda: bg.draw_flowsheet(plant, marked=["V1.blokage"]),
        "no bonds in 'PI'": lambda: bg.draw_bond_graph(plant, parts=["PI"]),
        "nothing to draw": lambda: bg.draw_flowsheet(plant, parts=[]),
        "takes a Model": lambda: bg.draw_flowsheet("ac_plant"),
        "must end in": lambda: bg.draw_flowsheet(circuit).save(tmp_path / "a.jpg"),
        "folder does not exist": lambda: bg.draw_flowsheet(circuit).save(tmp_path / "no" / "a.png"),
    }.items():
        with pytest.raises(bg.Error, match=message):
            call()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("arguments", "view"),
    [
        (["two_tanks"], "flowsheet"),
        (["two_tanks", "--bonds", "--part", "upper"], "bond graph"),
        ([f"{drawn_plants.__file__}:circuit"], "bond graph"),
        ([f"{drawn_plants.__file__}:circuit", "--mark", "R1"], "flowsheet"),
    ],
)
def test_the_command_draws(arguments, view, tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["draw", *arguments, "-o", str(tmp_path / "a.svg"), "--json"])
    assert json.loads(capsys.readouterr().out)["view"] == view
    assert ("half arrow" in (tmp_path / "a.svg").read_text("utf-8")) == (view == "bond graph")


def test_a_notebook_shows_models_and_matrices(tanks):
    def picture(shown):
        return base64.b64decode(re.search(r'base64,([^"]+)', shown._repr_html_())[1]).decode()

    assert ">upper<" in picture(tanks)
    assert ">R1<" in picture(drawn_plants.circuit())
    assert "half arrow" in picture(tanks.causality)
    assert "is empty" in bg.Model("new")._repr_html_()
    linear = tanks.linearize(inputs=["pump.flow"], outputs=["L2"], states=["upper.level", "lower.level"])
    tables = ElementTree.fromstring(f"<div>{linear._repr_html_()}</div>").findall("table")
    rows = [[cell.text for cell in row] for row in tables[1].iter("tr")]
    assert rows == [["B", "pump.flow"], ["upper.level", "0.01"], ["lower.level", "0"]]
    assert r"A &= \left[\begin{matrix}" in tanks.linearize_symbolically()._repr_latex_()
