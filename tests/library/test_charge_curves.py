"""Charge curves from constants, tables and titrations."""

import numpy as np
import pytest
import sympy
from ph_plants import ACID, BASE, CASES, PLANT, bracketed, protons_lost

import bondgraph as bg
from bondgraph.library import ChargeCurve, Titration

GRID = np.linspace(3, 12, 91)
SAMPLE = {"volume": "100 mL", "concentration": "20 mmol/L", "titrant_concentration": "1 mol/L", "reagent_charge": 1}


def titration(case):
    strong = {"reagent_charge": 1} if case["which"] == "A" else {"reagent_charge": -2, "reverse": True}
    sizes = {"volume": case["V_init"], "concentration": case["C_init"], "titrant_concentration": case["C_titrant"]}
    return Titration(case["v"], case["pH"], **sizes, **strong)


def measured(concentration, seed, pKa=PLANT["pKa_A"]):
    """Sixty readings of the acid, with a noise of 0.01 pH."""
    added = np.linspace(0.1, 3.02, 60) * concentration * 1e-7
    true = [
        bracketed(lambda pH, v=v: (1000 * v - 1e-4 * concentration * protons_lost(pH, pKa)) / (1e-4 + v)) for v in added
    ]
    readings = np.random.default_rng(seed).normal(true, 0.01)
    return Titration(added, readings, **SAMPLE | {"concentration": concentration})


@pytest.mark.parametrize("case", CASES["chemistry"])
def test_curves_from_constants_have_the_reference_values_and_slopes(case):
    pH, total, flows = case["pH"], PLANT["q_tot"], np.array([PLANT["q_A"], PLANT["q_B"]])
    slope = -1000 * np.log(10) * (10**-pH + 10 ** (pH - 14)) * total + flows @ [ACID.slope(pH), BASE.slope(pH)]
    assert [ACID(pH), BASE(pH), slope] == pytest.approx([case["h_A"], case["h_B"], case["dpsi"]], rel=1e-6)


@pytest.mark.parametrize("case", CASES["titrations"])
def test_each_point_of_a_titration_gives_the_charge(case):
    assert titration(case).charge == pytest.approx(case["h"], rel=1e-6)


@pytest.mark.parametrize(("which", "curve"), [("A", ACID), ("B", BASE)])
def test_spread_of_exact_titrations_vanishes(which, curve):
    titrations = [titration(each) for each in CASES["titrations"] if each["which"] == which]
    assert curve.spread(titrations) < 1e-6
    assert ChargeCurve.fit(titrations).spread() < 1e-4


def test_spread_shows_a_charge_that_depends_on_concentration():
    alike = ChargeCurve.fit([measured(20, 1), measured(200, 2)])
    unlike = ChargeCurve.fit([measured(20, 1), measured(200, 2, [3.6, 4.2, 5.2])])
    gap = np.abs(ACID(GRID) - ACID(GRID + 0.3)).max() / 2 / 3
    assert alike.spread() < 0.01
    assert unlike.spread() == pytest.approx(gap, abs=0.01)
    assert unlike.spread(within=(7, 10)) < 0.02


def test_polynomial_of_degree_nine_has_the_reference_values_and_a_warning():
    case = CASES["hB_fit"]
    with pytest.warns(bg.ModelWarning, match="not monotone: it rises on pH .*6.20 to 7.11") as caught:
        curve = ChargeCurve.fit(dict(zip(GRID, BASE(GRID))), kind="polynomial", degree=9)
    assert caught[0].filename == __file__
    assert not curve.monotone
    assert curve(case["pH"]) == pytest.approx(case["value"], rel=1e-6)
    assert curve.slope(case["pH"]) == pytest.approx(case["slope"], rel=1e-6)
    assert [curve.error, BASE.slope(7)] == pytest.approx([case["max_value_error"], case["true_slope_at_7"]], rel=1e-6)
    assert curve.slope(np.linspace(3, 12, 901)).max() == pytest.approx(case["max_slope"], rel=1e-6)
    assert (curve([1, 14]) == curve([3, 12])).all()


@pytest.mark.filterwarnings("ignore:The charge curve is not monotone")
@pytest.mark.parametrize("kind", ["spline", "monotone"])
def test_splines_have_two_continuous_derivatives_and_follow_the_truth(kind):
    knots = np.arange(3.5, 12, 0.5)
    curve = ChargeCurve.fit(dict(zip(GRID, BASE(GRID))), kind=kind, knots=knots)
    assert curve(GRID) == pytest.approx(BASE(GRID), abs=1e-3)
    assert curve.slope(7) == pytest.approx(BASE.slope(7), rel=0.03)
    (pH,) = curve.expression.free_symbols
    bend = sympy.lambdify(pH, curve.expression.diff(pH, 2))
    assert bend(knots - 1e-9) == pytest.approx(bend(knots + 1e-9), abs=1e-7)


def test_only_the_monotone_fit_of_noisy_titrations_never_rises():
    titrations = [measured(each, seed) for seed, each in enumerate((20, 50, 200))]
    with pytest.warns(bg.ModelWarning, match="not monotone"):
        ChargeCurve.fit(titrations, kind="spline")
    curve, inside = ChargeCurve.fit(titrations), np.linspace(3.2, 10, 200)
    assert curve.monotone
    assert curve(inside) == pytest.approx(ACID(inside), abs=0.015)
    assert 4 <= ChargeCurve.fit(titrations, within=(4, 6)).range[0] < 4.05


def test_a_table_that_rises_gives_a_warning():
    with pytest.warns(bg.ModelWarning, match="rises on pH 5.00 to 6.00"):
        assert ChargeCurve.table({4: 0, 6: -0.4, 5: -0.5, 7: -1})([3, 5, 9]) == pytest.approx([0, -0.5, -1])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("V [mL],pH\n1.2,3.83520308\n3,4.5796486\n", {}),
        ("Run 4\n\nTime;pH;Volume;Note\ns;;ml;\n0;3,83520308;1,2;\n5;;2;drift\n9;4,5796486;3,0;ok\n", {}),
        ("pH value\tV/µL\n3.83520308\t1200\n4.5796486\t3000\n", {}),
        ("added,T,pH\n1.2,25,3.83520308\n3,25,4.5796486\n", {"unit": "mL"}),
        ("x1 (L),x2 (L),E1\n0.0012,1,3.83520308\n0.003,1,4.5796486\n", {"columns": {"added": "x1", "pH": "E1"}}),
    ],
)
def test_titration_files_are_read_in_the_forms_that_logs_are(tmp_path, text, options):
    (path := tmp_path / "run.csv").write_text(text, "utf-8")
    assert Titration.read(path, **SAMPLE, **options).charge == pytest.approx([-0.607395154, -1.50135566])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("V,pH\n1,4\n", {}, "'V' states no unit of volume"),
        ("V [mL],pH\n1,4\n", {"unit": "L"}, "states another unit"),
        ("V [g],pH\n1,4\n", {"unit": "mL"}, "no unit of volume"),
        ("V [mL],mV\n1,4\n", {}, "which column is the pH"),
        ("a [mL],b [mL],pH\n1,2,4\n", {}, "which column is the volume added"),
        ("1,4\n2,5\n", {}, "must name the volume and the pH"),
        ("V [mL],pH\n1,4\n2,high\n", {}, "line 3 has 'high'"),
        ("V [mL],pH\n1,4\n2,412\n", {}, "a pH of 412"),
        ("V [mL],pH\n1,9\n2,4\n", {}, "that of a base, but .* lowers the pH"),
    ],
)
def test_a_file_that_is_unclear_or_wrong_is_refused_by_name(tmp_path, text, options, message):
    (path := tmp_path / "run.csv").write_text(text)
    with pytest.raises(bg.DataError, match=f"run.csv.*{message}"):
        Titration.read(path, **SAMPLE, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ChargeCurve(pKa=4), "ChargeCurve.acid"),
        (lambda: ChargeCurve.acid([]), "needs a pKa"),
        (lambda: ChargeCurve.base([11.8, 9]), "the lowest"),
        (lambda: ChargeCurve.fit({4: 0, 5: -1}, kind="splines"), "Did you mean 'spline'"),
        (lambda: ChargeCurve.fit({4: 0, 5: -1}, degree=1), "a spline takes knots"),
        (lambda: ChargeCurve.fit({4: 0, 5: -1, 6: -2}, kind="polynomial"), "3 points do not fix the 10 coefficients"),
        (lambda: ChargeCurve.fit({4: 0, 5: -1}, knots=[7]), "between the ends"),
        (lambda: ChargeCurve.fit("run.csv"), "list of titrations"),
        (lambda: ACID.spread([titration(CASES["titrations"][0])]), "two titrations or more"),
        (lambda: Titration([1e-6], [4, 5], **SAMPLE), "1 volumes but 2 pH values"),
    ],
)
def test_a_curve_that_cannot_be_made_is_refused(make, message):
    with pytest.raises(bg.Error, match=message):
        make()
