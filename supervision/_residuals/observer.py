"""The unknowns of an ARR, worked out sample by sample from the equations that define them.

Each step solves those equations by Newton's method, with the implicit midpoint rule for derivatives. If any unknown
is a state, an extended Kalman filter then corrects it by the ARR itself. The signals drive the equations and may
stand under a derivative, so the noise of the latest sample is part of the filter's state.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import sympy

from bondgraph._equations.closed_form import signal_named
from bondgraph._numeric.calls import Array, column
from bondgraph._numeric.operations import PLAIN, SX
from bondgraph._symbolic.evaluation import evaluator
from bondgraph._symbolic.functions import Expr, t
from bondgraph.supervision._calculus import carried_out, depth, is_integrable, rate_coefficients
from bondgraph.supervision._relation import ARR

_UNDERWEIGHT = 4.0  # a correction claims only part of what it finds, so that the filter relinearises on its way
_FADING = 1e-3  # of the variance, added at each sample, so that a state which does not settle is still corrected
_LEAST_DOUBT = 1e-5  # of a state's spread
_PREDICTED = 6.0  # standard deviations, within which a sample is taken to differ from its prediction by noise
_SOLVED = 1e-7
_NEWTON = {"error_on_fail": False, "show_eval_warnings": False, "abstol": 1e-12, "abstolStep": 1e-13, "max_iter": 40}


class Track(NamedTuple):
    """The unknowns along some samples, which are the last axis. They are NaN where there is no solution.

    `direct` is their slope in each logged signal at the same sample, and `doubt` the standard deviation of the rest
    of their error. `steps` are the linearised steps, if asked for.
    """

    values: Array
    direct: Array
    doubt: Array
    steps: Array


class Observer:
    """`logged` are those of the `signals` that have noise."""

    def __init__(self, relation: ARR, signals: Sequence[str], logged: Sequence[str]) -> None:
        self._relation, self._signals = relation, signals
        self._noisy = [signals.index(name) for name in logged]
        self._count, self._size = len(relation.unknowns), len(relation.unknowns) + len(logged)
        starts, self._spreads = np.array(relation._guesses).T
        self._mean = np.concatenate((starts / self._spreads, np.zeros(len(logged))))
        self._plain, self._linearised = self._functions()

    def start(self) -> Array:
        """The filter's state before any sample: a mean and a covariance."""
        return np.concatenate((self._mean, np.zeros(self._size**2)))

    def run(self, state: Array, inputs: Array, *, linearised: bool = False) -> Track:
        """Take samples, and update `state` in place.

        `inputs` has a row per sample: 1 to start afresh, the time, the step, the signals before and after that step,
        and the variances of the logged ones.
        """
        function = self._linearised if linearised else self._plain
        buffer, call = function.buffer()
        row, after, result = np.empty(inputs.shape[1]), np.empty(len(state)), np.empty(function.nnz_out(1))
        buffer.set_arg(0, state.data), buffer.set_arg(1, row.data)
        buffer.set_res(0, after.data), buffer.set_res(1, result.data)
        results = np.empty((len(inputs), len(result)))
        for k in range(len(inputs)):
            row[:] = inputs[k]
            call()
            state[:], results[k] = after, result
        count, spreads = self._count, self._spreads[:, None]
        values, doubt, direct, steps = np.split(results.T, np.cumsum([count, count, count * len(self._noisy)]))
        return Track(values * spreads, direct.reshape(-1, count, len(inputs)) * spreads, doubt * spreads, steps.T)

    def carried_back(self, track: Track, weights: Array) -> Array:
        """The slopes of weighted sums of the unknowns in all the signals, by the adjoint of the linearised steps.

        `weights` is indexed by sample, sum and unknown; the result by sample, sum and signal.
        """
        size, width = self._size, len(self._signals)
        steps = track.steps.reshape(len(weights), size + 2 * width, -1).transpose(0, 2, 1)
        finite, both = np.isfinite(track.steps.sum(axis=1)), np.zeros((weights.shape[1], size + self._count))
        slopes, weights = np.zeros((len(weights) + 1, weights.shape[1], width)), weights * self._spreads
        for k in reversed(range(len(weights))):
            both[:, size:] = weights[k]
            back = both @ (steps[k] if finite[k] else np.nan_to_num(steps[k]))
            both[:, :size] = back[:, :size]
            slopes[k] += back[:, size : size + width]
            slopes[k + 1] += back[:, size + width :]
        slopes[1] += slopes[0]
        return slopes[1:]

    def _equations(self) -> tuple[Any, Any]:
        """Functions of the scaled unknowns after a step and of the rest: the root, and all values with their slopes."""
        relation, count, width = self._relation, self._count, len(self._signals)
        after, rest = ca.SX.sym("x", count), ca.SX.sym("p", count + 2 * width + 2)
        before, first, last, time, step = ca.vertsplit(rest, np.cumsum([0, count, width, width, 1, 1]).tolist())
        start, end = ca.vertcat(before * self._spreads, first), ca.vertcat(after * self._spreads, last)
        names = list(map(signal_named, [*relation.unknowns, *self._signals]))
        symbols = [t, *names, *(sympy.Derivative(each, t) for each in names)]

        def lowered(expression: Expr) -> SX:
            at = ca.vertcat(time - step / 2, (start + end) / 2) if depth(expression) else ca.vertcat(time, end)
            arguments = ca.vertsplit(ca.vertcat(at, (end - start) / step))
            return evaluator(carried_out(expression), symbols)(arguments, PLAIN)

        corrects = relation.method == "observer" and not relation._switch and is_integrable(relation.expr)
        defining, checked = column(map(lowered, relation.defining)), ca.SX(lowered(relation.expr) if corrects else 0)
        sides = column(lowered(each.lhs) for each in relation.conditions if not depth(each.lhs))
        scale, varied = ca.SX.sym("scale", count), ca.vertcat(before, first, last)
        root = ca.Function("defining", [after, ca.vertcat(rest, scale)], [defining / scale])
        both = ca.vertcat(defining, checked)
        values = [both, ca.jacobian(both, after), ca.jacobian(both, varied), sides, ca.jacobian(sides, last)]
        return ca.rootfinder("root", "newton", root, _NEWTON), ca.Function("values", [after, rest], values)

    def _slopes(self, by_after: Any, by_rest: Any) -> tuple[Any, Any]:
        """Those of the unknowns after a step, and of the ARR, in the unknowns before it and in the signals."""
        count = self._count
        moves = -ca.solve(by_after[:count, :], ca.densify(by_rest[:count, :]), "qr", {"eps": 0.0})
        return moves, by_after[count, :] @ moves + by_rest[count, :]

    def _scales_a_rate(self) -> bool:
        """Whether an unknown multiplies the derivative of a signal, as a mass does that of a temperature."""
        relation = self._relation
        hidden = list(map(signal_named, relation.unknowns))
        slopes = (rate_coefficients(each) or {} for each in (relation.expr, *relation.defining))
        return any(each.has(*hidden) for part in slopes for name, each in part.items() if name in self._signals)

    def _functions(self) -> tuple[Any, Any]:
        count, size, width, noisy = self._count, self._size, len(self._signals), self._noisy
        root, evaluate = self._equations()
        state, inputs = ca.MX.sym("state", size + size**2), ca.MX.sym("inputs", 3 + 2 * width + len(noisy))
        fresh, time, step, first, last, noise = ca.vertsplit(
            inputs, np.cumsum([0, 1, 1, 1, width, width, len(noisy)]).tolist()
        )
        pick, unknowns = ca.sparsify(ca.DM(np.eye(width)[:, noisy])), ca.DM(np.arange(size) < count)
        mean = ca.if_else(fresh, state[:size] * unknowns, state[:size])
        covariance = ca.if_else(fresh, ca.densify(ca.diag(unknowns)), ca.reshape(state[size:], size, size))

        rest = ca.vertcat(mean[:count], first + pick @ mean[count:], last, time, step)
        scale = ca.sum2(ca.fabs(evaluate(mean[:count], rest)[1][:count, :])) + 1e-300
        solved = root(mean[:count], ca.vertcat(rest, scale))
        values, by_after, by_rest, sides, by_last = evaluate(solved, rest)
        moves, sensed = self._slopes(by_after, by_rest)
        if self._scales_a_rate():
            # Slopes taken at the noisy sample would fit the noise, and so take such an unknown to zero.
            new = [count + width + k for k in noisy]
            share = noise * sensed[:, new].T
            reach = _PREDICTED * ca.sqrt(noise)
            shift = ca.fmin(ca.fmax(-share * values[count] / (sensed[:, new] @ share + 1e-300), -reach), reach)
            predicted = ca.vertcat(rest[: count + width], last + pick @ shift, time, step)
            moves, sensed = self._slopes(*evaluate(solved + moves[:, new] @ shift, predicted)[1:3])

        # Errors are those of the state before the step, then those of the new sample.
        errors = [*range(count), *(count + k for k in noisy), *(count + width + k for k in noisy)]
        joint = ca.diagcat(covariance, ca.diag(noise))
        onward = ca.vertcat(moves[:, errors], ca.horzcat(ca.DM(len(noisy), size), ca.DM.eye(len(noisy))))
        seen, of_states = sensed[:, errors], sensed[:, :count]
        slack = _UNDERWEIGHT * ca.bilin(covariance[:count, :count], of_states.T, of_states.T)
        slack += ca.sumsqr(_LEAST_DOUBT * of_states) + 1e-300
        gain = (1 - fresh) * onward @ (joint @ seen.T) / (ca.bilin(joint, seen.T, seen.T) + slack)
        closed = onward - gain @ seen
        new_mean = ca.vertcat(solved, ca.DM.zeros(len(noisy))) - gain * values[count]
        new_covariance = closed @ joint @ closed.T + slack * gain @ gain.T
        variances = ca.diag(new_covariance)
        new_covariance += ca.diag(_FADING * unknowns * variances * (variances < 1))

        found = ca.norm_inf(values[:count] / scale) + 0 * ca.sumsqr(new_mean) < _SOLVED
        valid = found * ca.sum1(0 * variances == 0) == size
        if sides.numel():
            valid *= ca.mmin(sides + 5 * ca.sqrt((by_last @ pick) ** 2 @ noise) >= -1e-12)
        restart = ca.vertcat(
            ca.if_else(found, solved, self._mean[:count]), self._mean[count:], ca.vec(ca.diag(unknowns))
        )
        new_state = ca.if_else(valid, ca.vertcat(new_mean, ca.vec(new_covariance)), ca.densify(restart))
        past = onward[:count, :size]
        doubt = ca.sqrt(ca.fmax(ca.sum2((past @ covariance) * past), 0))
        results = ca.vertcat(ca.if_else(found, solved, np.nan), doubt, ca.vec(onward[:count, size:]))

        order = [*errors[:size], *range(count, count + 2 * width)]
        prior = ca.vertcat(moves[:, order], ca.DM(len(noisy), len(order)))
        steps = ca.vertcat(valid * (prior - gain @ sensed[:, order]), moves[:, order])
        plain, linearised = (
            ca.Function("observer", [state, inputs], [ca.densify(new_state), ca.densify(each)])
            for each in (results, ca.vertcat(results, ca.vec(steps)))
        )
        return plain, linearised
