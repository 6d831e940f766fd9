"""The monitor's page, and the plots of residuals and signatures."""

import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import pyplot

import bondgraph as bg
from bondgraph import supervision
from bondgraph.cli import main
from bondgraph.library import Drain, FlowSource, Tank, Valve
from bondgraph.supervision._plots import telling_samples

VALVE, SENSOR = "<i>pipe</i> & $\\frac$", "_L<b>$\\1$"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source, self.tags, self.links, self.texts = path.read_text("utf-8"), [], [], []
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key.endswith(("src", "href"))]

    def handle_data(self, data):
        self.texts += [(self.tags[-1], data)] if data.strip() else []


@pytest.fixture(scope="module")
def case():
    plant = bg.Model("<u>site</u>")
    upper, lower = plant.add("upper", Tank(area=0.1, level=0.5)), plant.add("lower", Tank(area=0.1, level=0.2))
    pump, pipe = plant.add("pump", FlowSource(flow=1.0)), plant.add(VALVE, Valve(cd=0.02))
    plant.connect(pump, upper, pipe, lower, plant.add("outlet", Valve(cd=0.01)), plant.add("drain", Drain()))
    plant.add(SENSOR, bg.Sensor(upper.level)), plant.add("L2", bg.Sensor(lower.level))
    system, noise = plant.compile(), {SENSOR: 0.002, "L2": 0.002}
    healthy = system.simulate(600).log(noise, seed=1)
    run = system.simulate(600, faults=[bg.Fault(f"{VALVE}.blockage", size=0.3, start=300)])
    design = supervision.analyze(system)
    return system, design, design.monitor(healthy=healthy), healthy, run, run.log(noise, seed=2)


def test_page_gives_the_verdict_then_the_suspect_then_the_evidence(case, tmp_path):
    system, _, monitor, _, _, log = case
    report = pickle.loads(pickle.dumps(monitor.run(log)))
    report.save(tmp_path / "a.html", system, log=log)
    page = Page(tmp_path / "a.html")
    headings = [text for tag, text in page.texts if tag in ("h1", "h2")]
    assert re.fullmatch(f"Fault detected: (most likely )?{re.escape(VALVE)}.blockage", headings[0])
    assert headings[1:] == ["Flowsheet", "Candidates", "Residuals", "Readings"]
    assert any(text.startswith("Constant") and "pump.flow = 1 kg/s" in text for _, text in page.texts)
    assert ("b", f"{report.detected_at:.10g} s") in page.texts

    ring = re.search(r'<polygon points="([^"]+)"[^>]*stroke="#c81e1e"', page.source)[1]
    xs = [float(pair.split(",")[0]) for pair in ring.split()]
    labels = re.findall(r'<text x="([\d.]+)"[^>]*font-size="12"[^>]*>([^<]+)', page.source)
    assert [text for x, text in labels if min(xs) < float(x) < max(xs)] == ["&lt;i&gt;pipe&lt;/i&gt; &amp; $\\frac$"]
    assert not {"i", "u", "script", "link"} & {*page.tags}
    assert page.links
    assert all(link.startswith("data:image/png") for link in page.links)


def test_page_of_a_healthy_log_marks_nothing_and_states_its_limits(case, tmp_path):
    system, _, monitor, healthy, *_ = case
    monitor.run(healthy.drop(columns="pump.flow")).save(tmp_path / "a.html", system)
    page = Page(tmp_path / "a.html")
    assert ("h1", "No fault detected, but see the limits below") in page.texts
    assert any(tag == "li" and "pump.flow = 1" in text for tag, text in page.texts)
    assert 'stroke="#c81e1e"' not in page.source


def test_a_wrong_name_or_model_is_refused_and_the_old_page_is_kept(case, tanks, tmp_path):
    system, _, monitor, _, _, log = case
    report, path = monitor.run(log), tmp_path / "a.html"
    path.write_text("old")
    with pytest.raises(bg.DataError, match="must end in .html"):
        report.save(tmp_path / "a.csv", system)
    with pytest.raises(bg.ModelError, match="the model that the monitor was made for"):
        report.save(path, tanks)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_the_command_writes_the_page_from_a_saved_monitor(tanks, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    noise = {"L1": 0.002, "L2": 0.002}
    supervision.analyze(tanks).monitor(healthy=tanks.simulate(600).log(noise, seed=1)).save("m.json")
    log = tanks.simulate(600, faults=[bg.Fault("L1.bias", size=0.05, start=300)]).log(noise, seed=2)
    log.rename(columns={"L2": "LT-02"}).to_csv("a&b.csv")
    line = "monitor two_tanks a&b.csv --load m.json --column L2=LT-02 --report"
    for refused, message in {
        f"{line} a&b.csv": "must end in .html",
        f"{line} x.html --save x.html": "would overwrite",
        "monitor two_tanks - --load m.json --report x.html": "needs a whole log",
    }.items():
        with pytest.raises(SystemExit, match="2"):
            main(refused.split())
        assert message in capsys.readouterr().err
    with pytest.raises(SystemExit, match="1"):
        main(f"{line} x.html".split())
    texts = Page(tmp_path / "x.html").texts
    assert any(tag == "h1" and text.endswith("L1.bias") for tag, text in texts)
    assert any("a&b.csv: 1,001 samples" in text for _, text in texts)


def test_signature_plot_has_a_square_for_each_one_of_the_matrix(case):
    design = case[1]
    figure = design.plot_signatures()
    figure.canvas.draw()
    (axes,) = figure.axes
    faults = [each.get_text().replace("\\$", "$") for each in axes.get_yticklabels()]
    drawn = {(faults[int(y)], f"r{int(x) + 1}") for x, y in axes.collections[0].get_offsets()}
    assert drawn == {place for place, moved in design.signatures.stack().items() if moved}
    pyplot.close(figure)


def test_plot_of_a_run_names_every_sensor_as_it_is_spelt(case):
    figure = case[4].plot()
    figure.canvas.draw()
    assert [each.get_text().replace("\\$", "$") for each in figure.axes[0].get_legend().texts] == [SENSOR, "L2"]
    pyplot.close(figure)


def test_thinning_a_long_log_keeps_its_peaks_and_a_short_one_whole():
    values = np.random.default_rng(0).normal(size=1_000_003)
    values[[17, 654_321]], values[1000:5000] = (9, -9), np.nan
    kept = telling_samples(values)
    assert {0, 17, 654_321, 1_000_002} <= {*kept}
    assert len(kept) < 7000
    assert np.isnan(values[kept]).any()
    assert list(telling_samples(values[:1500])) == list(range(1500))
