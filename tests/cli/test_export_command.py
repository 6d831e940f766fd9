"""`bondgraph export`, for the formats that hold the whole model."""

import json
import os

import fmpy
import pytest
from export_plants import needs_compiler

from bondgraph.cli import main


@pytest.fixture
def export(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line):
        with pytest.raises(SystemExit) as caught:
            main(["export", *line.split()])
        return caught.value.code or 0, *capsys.readouterr()

    return command


@needs_compiler
def test_a_unit_from_the_steady_state_stays_there(export):
    code, out, _ = export("two_tanks -o plant.fmu --steady --set pump.flow=0.5 --outputs outlet.flow --json")
    assert (code, json.loads(out)["outputs"]) == (0, ["outlet.flow"])
    assert list(fmpy.simulate_fmu("plant.fmu", stop_time=100, output_interval=50)["outlet.flow"]) == pytest.approx(
        [0.5] * 3
    )


@pytest.mark.parametrize(
    ("options", "said", "written"),
    [
        ("-o a.C", "state equations in C", "two_tanks_derivatives("),
        ("-o a.mo --initial upper.level=80cm", "Modelica", "'upper.area'*0.8;"),
        ("-o a.c --residuals --junction", "'r1' and 'r2' in C", "two_tanks_filter_push("),
    ],
)
def test_the_ending_chooses_the_format(export, tmp_path, options, said, written):
    code, out, error = export(f"two_tanks {options}")
    (file,) = tmp_path.iterdir()
    assert (code, error, said in out, written in file.read_text()) == (0, "", True, True)


def test_a_note_goes_to_standard_error(export):
    code, _, error = export("ac_plant -o a.mo")
    assert (code, "Simulate ac_plant_with_events" in error) == (0, True)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("-o a.f90", ".npz for a state-space model, or in .c, .fmu or .mo"),
        ("-o a.fmu --pade 0", "--pade is only for a state-space model"),
        ("-o a.mo --residuals", "as C only"),
        ("-o a.c --junction", "--junction is only for --residuals"),
        ("-o a.c --residuals --set pipe.cd=1", "--set is only for the model"),
        ("-o absent/a.mo", "folder does not exist"),
    ],
)
def test_bad_options_get_one_line_and_write_nothing(export, options, named):
    code, out, error = export(f"two_tanks {options}")
    assert (code, out, error.count("\n"), named in error, os.listdir()) == (2, "", 1, True, [])
