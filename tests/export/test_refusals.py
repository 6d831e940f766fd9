"""What cannot be exported is refused with the reason, and leaves no file."""

import pytest
from export_plants import plant, sensed
from netlist import graph

import bondgraph as bg
from bondgraph import supervision
from bondgraph.library import Delay, Noise


def with_block(block):
    model = graph("F C", F=bg.Sf(0.0), C=bg.C(1.0))
    model.connect(model.add("block", block), model.F.value)
    return model


def in_series(source):
    return sensed(
        graph("U j C1, j n C2, n R", U=source, j=bg.One(), n=bg.Zero(), C1=bg.C(1), C2=bg.C(2), R=bg.R(1)), y="C2.e"
    )


@pytest.mark.parametrize("suffix", [".c", ".fmu", ".mo"])
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: with_block(Delay(input=bg.t, time=1.0)), "the delay in 'block' needs a history"),
        (lambda: with_block(Noise(deviation=1.0, period=1.0)), "Python code at each sample, in 'block'"),
        (lambda: in_series(bg.Se("e = step(t - 1)")), "takes an impulse"),
    ],
)
def test_model_is_refused_with_the_reason(tmp_path, model, reason, suffix):
    with pytest.raises(bg.ModelError, match=f"'graph' cannot be exported as .*{reason}"):
        model().compile().export(tmp_path / f"a{suffix}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("file", "keywords", "message"),
    [
        ("a.json", {}, r"must end in .c, .fmu or .mo.*linearize\(\).save"),
        ("absent/a.c", {}, "its folder does not exist"),
        ("a.c", {"outputs": ["upper.levl"]}, "Did you mean 'upper.level'"),
        ("a.mo", {"outputs": ["pump.flow"]}, "'pump.flow' cannot be an output"),
        ("a.c", {"parameters": {"upper.area": -1}}, "must be above 0"),
        ("a.c", {"output": ["L1"]}, "Did you mean 'outputs'"),
    ],
)
def test_bad_arguments_are_named(tmp_path, file, keywords, message):
    with pytest.raises(bg.Error, match=message):
        plant("nonlinear").system.export(tmp_path / file, **keywords)
    assert not list(tmp_path.iterdir())


def test_residuals_go_to_c_only(tmp_path):
    with pytest.raises(bg.DataError, match="as C only"):
        supervision.analyze(plant("linear").system).export(tmp_path / "a.fmu")


def test_the_derivative_of_an_input_becomes_an_input(tmp_path):
    with pytest.warns(bg.ModelWarning, match=r"also takes 'der\(U\)'"):
        in_series(bg.Se(0.0)).compile().export(tmp_path / "a.mo")
    assert "input Real 'der(U)'" in (tmp_path / "a.mo").read_text()
