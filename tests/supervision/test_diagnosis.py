"""Ranking, sizing, secondary reactions and campaigns."""

import pickle

import numpy as np
import pytest
from diagnosis_plants import TABLES, cstr

import bondgraph as bg
from bondgraph import supervision
from bondgraph.library import Reaction

NOISE, WAVES = {"L1": 0.002, "L2": 0.002}, {"pump.flow": "1 + 0.3*sin(t/40)"}


@pytest.fixture(scope="module")
def monitor(tanks):
    return supervision.analyze(tanks).monitor(healthy=tanks.simulate(600, inputs=WAVES).log(NOISE, seed=0))


def logged(tanks, *faults, seed=1):
    return tanks.simulate(600, inputs=WAVES, faults=faults).log(NOISE, seed)


@pytest.mark.parametrize(
    ("mode", "size"),
    [
        ("upper.leak", 0.003),
        ("pump.loss", 0.2),
        ("lower.leak", 0.002),
        ("outlet.blockage", 0.2),
        ("drain.back_pressure", 1500),
    ],
)
def test_faults_of_one_class_are_told_apart_by_their_responses(tanks, monitor, mode, size):
    report = monitor.run(logged(tanks, bg.Fault(mode, size=size, start=300)))
    estimate = report.estimates[mode]
    assert (report.candidates[0], estimate.shape, estimate.end, report.notes) == (mode, "step", None, [])
    assert estimate.size == pytest.approx(size, rel=0.02)
    assert f"{mode}: size" in str(report)


def test_intervals_hold_the_true_size_and_onset_about_as_often_as_they_claim(tanks):
    design, healthy = supervision.analyze(tanks, faults=["upper.leak"]), tanks.simulate(600)
    run, inside = tanks.simulate(600, faults=[bg.Fault("upper.leak", size=3e-4, start=300.2)]), []
    for seed in range(40):
        monitor = design.monitor(healthy=healthy.log(NOISE, 1000 + seed), window=60)
        estimate = monitor.run(run.log(NOISE, seed)).estimates["upper.leak"]
        (low, high), (early, late) = estimate.size_interval, estimate.onset_interval
        inside.append((low <= 3e-4 <= high, early <= 300.2 <= late))
        assert high - low < 0.3e-4
        assert late - early < 40
    assert (np.mean(inside, axis=0) >= 0.85).all()


def test_fault_that_ends(tanks, monitor):
    report = monitor.run(logged(tanks, bg.Fault("upper.leak", size=0.003, start=200, end=330)))
    estimate = report.estimates[report.candidates[0]]
    assert (report.candidates[0], estimate.shape) == ("upper.leak", "pulse")
    assert (estimate.onset, estimate.end, estimate.size) == pytest.approx((200, 330, 0.003), rel=0.02)
    assert report.latched.loc[220:, "r1"].all()
    assert not report.alarms.loc[420:].any().any()


def test_sensor_that_drifts_or_wanders(tanks, monitor):
    log = logged(tanks)
    since = np.maximum(log.index - 250, 0)
    report = monitor.run(log.assign(L2=log["L2"] + 2e-4 * since))
    estimate = report.estimates["L2.bias"]
    assert (report.candidates[0], estimate.shape) == ("L2.bias", "ramp")
    assert estimate.onset == pytest.approx(250, abs=10)
    assert 0.05 < estimate.size < 0.071
    report = monitor.run(log.assign(L1=log["L1"] + 0.05 * np.sin(since / 15)))
    assert (report.candidates[0], report.estimates["L1.bias"].shape) == ("L1.bias", "irregular")


def test_fault_that_is_there_from_the_start(tanks, monitor):
    report = monitor.run(logged(tanks, bg.Fault("pipe.blockage", size=0.3)))
    estimate = report.estimates["pipe.blockage"]
    assert (report.candidates[0], estimate.onset_interval[0]) == ("pipe.blockage", 0)
    assert estimate.size == pytest.approx(0.3, rel=0.02)


@pytest.mark.parametrize(
    ("part", "mode", "size"), [("pipe", "pipe.blockage", 0.3), ("L1", "L1.bias", 0.1), ("upper", "upper.leak", 0.003)]
)
def test_component_is_named_with_an_onset_and_no_size(tanks, part, mode, size):
    design = supervision.analyze(tanks, faults=["upper", "pipe", "outlet", "L1", "L2"])
    report = design.monitor(healthy=logged(tanks, seed=0)).run(logged(tanks, bg.Fault(mode, size=size, start=300)))
    assert report.candidates[0] == part
    assert (report.estimates[part].size, report.estimates[part].onset) == (None, pytest.approx(300, abs=30))


def test_two_components_are_offered_when_no_single_one_explains_the_alarms(tanks):
    monitor = supervision.analyze(tanks, faults=["pump", "outlet"]).monitor(healthy=logged(tanks, seed=0))
    report = monitor.run(
        logged(tanks, bg.Fault("pump.loss", size=0.2, start=200), bg.Fault("outlet.blockage", size=0.3, start=400))
    )
    assert (report.explanations, report.candidates) == ([("pump", "outlet")], ["pump", "outlet"])
    assert "No single fault" in str(report)


def test_fault_outside_the_specification_gets_a_note(tanks):
    monitor = supervision.analyze(tanks, faults=["upper.leak"]).monitor(healthy=logged(tanks, seed=0))
    for mode, candidates in (("pipe.blockage", ["upper.leak"]), ("outlet.blockage", [])):
        report = monitor.run(logged(tanks, bg.Fault(mode, size=0.3, start=300)))
        assert report.candidates == candidates
        assert "one that the model lacks" in str(report)


def test_report_can_be_sent_to_another_process(tanks, monitor):
    report = monitor.run(logged(tanks, bg.Fault("upper.leak", size=0.003, start=300)))
    copy = pickle.loads(pickle.dumps(report))
    assert (copy.candidates, copy.estimates, str(copy)) == (report.candidates, report.estimates, str(report))


@pytest.fixture(scope="module")
def side_reaction():
    real = cstr(Reaction("C + E -> B + F", rate_constant=1e-4 * bg.step(bg.t - 10)))
    return real.compile().simulate(np.arange(3101) * 0.02)


def test_residuals_of_a_reaction_that_the_model_lacks(side_reaction):
    case, residuals = (
        TABLES["side_reaction"],
        supervision.analyze(cstr(), arrs="junction").residuals(side_reaction.log()),
    )
    np.testing.assert_allclose(residuals.iloc[[50 * time for time in case["t"]]], case["residuals"], atol=1e-4)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-4), (0.5, 0.01)])
def test_secondary_reaction_is_identified_among_candidates(side_reaction, noise, tolerance):
    candidates = ["C -> F", "A + E -> F", "C + E -> B + F", "B + F -> C + E", "C + E -> 2 F"]
    log, case = side_reaction.log(dict.fromkeys("ABCDEF", noise), seed=1), TABLES["side_reaction"]
    best, second, *_, last = supervision.analyze(cstr()).identify_reactions(log, candidates)
    assert (best.reaction, best.species, last.reaction) == (candidates[2], tuple("BCEF"), candidates[3])
    assert best.misfit < 5 * tolerance < 0.3 < second.misfit
    rows = [0, 2, 3] if noise else [0, 1, 2, 3]
    np.testing.assert_allclose(
        best.rate.iloc[[50 * case["t"][k] for k in rows]], np.take(case["J2"], rows), atol=tolerance
    )


def test_dormant_reactions_are_ranked_and_sized_as_faults():
    texts = {"true": "C + E -> B + F", "decay": "C -> F", "other": "A + E -> F"}
    system = cstr(*(Reaction(text, rate_constant=1, dormant=True, name=name) for name, text in texts.items())).compile()
    noise, fault = dict.fromkeys("ABCDEF", 0.5), bg.Fault("reactor.true.onset", size=1e-4, start=30)
    monitor = supervision.analyze(system).monitor(healthy=system.simulate(60).log(noise, seed=0))
    report = monitor.run(system.simulate(60, faults=[fault]).log(noise, seed=1))
    assert report.candidates[0] == fault.mode
    assert report.estimates[fault.mode].size == pytest.approx(1e-4, rel=0.02)


@pytest.mark.parametrize(
    ("candidate", "options", "message"),
    [
        ("C + E", {}, "one arrow"),
        ("X -> Y", {}, "none of the species"),
        ("C ->", {"vessel": "reacter"}, "Did you mean 'reactor'"),
    ],
)
def test_mistaken_candidate_is_named(side_reaction, candidate, options, message):
    with pytest.raises(bg.ModelError, match=message):
        supervision.analyze(cstr()).identify_reactions(side_reaction.log(), [candidate], **options)


def test_campaign_gives_rates_delays_and_a_confusion_matrix(tanks, monitor):
    faults = {"upper.leak": [1e-6, 1e-3, 3e-3], "L1.bias": "5 cm"}
    result = supervision.campaign(
        tanks, monitor, faults, times=600, start=300, noise=NOISE, seeds=range(3), inputs=WAVES
    )
    summary = result.summary
    assert list(summary.index) == [
        ("healthy", 0),
        ("upper.leak", 1e-6),
        ("upper.leak", 1e-3),
        ("upper.leak", 3e-3),
        ("L1.bias", 0.05),
    ]
    assert summary["detection_rate"].tolist() == summary["first_rate"].tolist() == [0, 0, 1, 1, 1]
    assert not summary["false_alarm_rate"].any()
    assert 0 < summary["delay"].iloc[3] < summary["delay"].iloc[2] < 30
    assert summary["size_error"].max() < 0.03
    assert result.confusion.to_dict("split") == {
        "index": ["healthy", "upper.leak", "L1.bias"],
        "columns": ["none", "upper.leak", "L1.bias"],
        "data": [[3, 0, 0], [3, 6, 0], [0, 0, 3]],
    }
    assert len(result.runs) == 15


@pytest.mark.parametrize(
    ("faults", "options", "message"),
    [
        ({"upper.leek": 1}, {}, "Did you mean 'upper.leak'"),
        ({"pipe.blockage": 2}, {}, "at most 1"),
        (["upper.leak"], {}, "takes a mapping"),
        ({}, {"start": 700}, "the runs end at 600 s"),
        ({}, {"seeds": []}, "at least one seed"),
    ],
)
def test_mistaken_campaign_is_refused_before_any_run(tanks, monitor, faults, options, message):
    with pytest.raises(bg.ModelError, match=message):
        supervision.campaign(tanks, monitor, faults, **{"times": 600, "start": 300} | options)
