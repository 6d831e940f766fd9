"""Zeros, transfer functions, minimal forms, sampling and files of a linear model."""

from pathlib import Path

import numpy as np
import pytest
from analysis_plants import delayed_lag
from scipy import signal
from scipy.linalg import block_diag

import bondgraph as bg

STORED = Path(__file__).parents[1] / "stored"


def model(A, B, C, D=None):
    A, B, C = (np.array(each, float) for each in (A, B, C))
    D = np.zeros((len(C), B.shape[1])) if D is None else np.array(D, float)
    names = ([f"{letter}{k}" for k in range(count)] for letter, count in zip("xuy", (len(A), B.shape[1], len(C))))
    return bg.StateSpace(A, B, C, D, *names)


def in_other_units(linear, random, decades=8):
    x, u, y = (10 ** random.uniform(-decades, decades, len(each)) for each in (linear.A, linear.B.T, linear.C))
    return model(
        linear.A * x / x[:, None], linear.B * u / x[:, None], linear.C * x / y[:, None], linear.D * u / y[:, None]
    )


def ladder(count):
    A = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    return A, np.eye(count, 1), np.eye(count)[-1:]


@pytest.mark.parametrize("seed", range(20))
def test_hidden_modes_and_zeros_are_found_in_any_units(seed):
    random = np.random.default_rng(seed)
    zeros, poles = np.sort(random.uniform(-9, 9, seed % 4)), -np.sort(random.uniform(0.1, 9, 3))[::-1]
    A, B, C, D = signal.zpk2ss(zeros, poles, 2.5)
    # The mode at -11 is not moved, and that at -13 is not shown.
    A, B, C = block_diag(A, -11, -13), np.vstack((B, [[0], [1]])), np.hstack((C, [[1, 0]]))
    A[0, 3], A[4, 1] = 1.0, 1.0
    turn = np.linalg.qr(random.normal(size=(5, 5)))[0]
    plain = model(turn.T @ A @ turn, turn.T @ B, C @ turn, D)
    linear = in_other_units(plain, random)
    np.testing.assert_allclose(linear.uncontrollable_poles(), [-11], rtol=1e-7)
    np.testing.assert_allclose(linear.unobservable_poles(), [-13], rtol=1e-7)
    np.testing.assert_allclose(linear.minimal().poles(), poles, rtol=1e-6)
    np.testing.assert_allclose(linear.zeros(), zeros, rtol=1e-6)
    for found, expected in zip(plain.transfer_function(), signal.zpk2tf(zeros, poles, 2.5)):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_zeros_of_a_square_model_agree_with_python_control(seed):
    random = np.random.default_rng(seed)
    linear = model(random.normal(size=(6, 6)), random.normal(size=(6, 2)), random.normal(size=(2, 6)))
    expected = linear.to_control().zeros()
    found = in_other_units(linear, random).zeros()
    np.testing.assert_allclose(np.poly(found), np.poly(expected[np.abs(expected) < 1e6]).real, rtol=1e-7)


def test_tall_model_has_only_the_zeros_that_its_outputs_share():
    A, B, C, _ = signal.tf2ss([np.poly([3, -4]), np.poly([3, -5])], np.poly([-1, -2, -6]))
    np.testing.assert_allclose(model(A, B, C).zeros(), [3])
    np.testing.assert_allclose(model(A.T, C.T, B.T).zeros(), [3])


def test_long_ladder_is_minimal_and_has_no_zeros():
    linear = model(*ladder(150))
    assert (linear.is_controllable(), linear.is_observable(), len(linear.zeros())) == (True, True, 0)
    assert linear.steady_gain()[0, 0] == pytest.approx(1 / 151)


def test_twin_ladders_have_half_their_modes_hidden():
    A, B, C = ladder(20)
    linear = model(block_diag(A, A), np.vstack((B, B)), np.hstack((C, 0 * C)))
    np.testing.assert_allclose(linear.uncontrollable_poles(), np.linalg.eigvalsh(A))
    assert len(linear.minimal().states) == 20


def test_rates_ten_decades_apart_are_all_kept():
    rates = np.array([1e-6, 1e-3, 1.0, 1e4])
    linear = model(np.diag(-rates), rates[:, None], np.ones((1, 4)))
    assert (linear.is_controllable(), linear.is_observable()) == (True, True)
    numerator = sum(rate * np.poly(-np.delete(rates, k)) for k, rate in enumerate(rates))
    np.testing.assert_allclose(linear.zeros(), np.sort(np.roots(numerator)), rtol=1e-5)


def test_balanced_bridge_passes_nothing():
    linear = model([[-0.3, 0, 0], [0, -(0.1 + 0.2), 0], [1, -1, -2]], [[1], [1], [0]], [[0, 0, 1]])
    assert linear.minimal().states == []
    assert [each.tolist() for each in linear.transfer_function()] == [[0.0], [1.0]]


@pytest.mark.parametrize(("method", "theirs"), [("hold", "zoh"), ("tustin", "bilinear")])
def test_discretisation_agrees_with_scipy(tanks, method, theirs):
    linear = tanks.linearize()
    sampled = linear.discretize("0.5 min", method=method)
    expected = signal.cont2discrete((linear.A, linear.B, linear.C, linear.D), 30.0, theirs)
    for key, matrix in zip("ABCD", expected):
        np.testing.assert_allclose(getattr(sampled, key), matrix, rtol=1e-10, atol=1e-18)
    assert (sampled.to_scipy().dt, sampled.to_control().dt) == (30.0, 30.0)
    np.testing.assert_allclose(sampled.steady_gain(), linear.steady_gain(), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda linear: linear.transfer_function(), "Choose them with select"),
        (lambda linear: linear.select(inputs="u2"), "no input 'u2'"),
        (lambda linear: linear.steady_gain(), "pole at 0 rad/s"),
        (lambda linear: linear.discretize(1).steady_gain(), "pole at 0 rad/s"),
        (lambda linear: linear.discretize(1).discretize(1), "already sampled"),
        (lambda linear: linear.discretize(1, method="tustn"), "Did you mean 'tustin'"),
        (lambda linear: linear.frequency_response([np.nan]), "finite numbers"),
    ],
)
def test_bad_request_is_named(call, message):
    with pytest.raises(bg.ModelError, match=message):
        call(model([[-1, 1], [1, -1]], np.eye(2), [[1, 0]]))


def sampled_with_notes():
    return delayed_lag().linearize(inputs=["r"], outputs=["C.e"], pade=2, period=0.5)


@pytest.mark.parametrize("suffix", [".json", ".mat", ".npz"])
def test_period_and_notes_read_back_and_both_stored_versions_open(tanks, tmp_path, suffix):
    linear = sampled_with_notes()
    linear.save(tmp_path / f"m{suffix}")
    for path in (tmp_path / f"m{suffix}", STORED / f"state_space_v2{suffix}"):
        again = bg.StateSpace.load(path)
        assert (again.period, again.states, len(again.notes)) == (0.5, linear.states, 2)
        assert "Padé approximant of order 2/2" in again.notes[0]
        np.testing.assert_allclose(again.A, linear.A, rtol=1e-9)
    tanks.linearize().save(tmp_path / f"m{suffix}")
    for path in (tmp_path / f"m{suffix}", STORED / f"state_space_v1{suffix}"):
        again = bg.StateSpace.load(path)
        assert (again.period, again.notes) == (None, [])
