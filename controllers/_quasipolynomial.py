"""Sums of polynomials times delays, and the rightmost of their infinitely many roots."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from bondgraph import SolverError
from bondgraph._numeric.calls import Array

_PER_TURN = 16  # samples for each turn that the longest delay makes along a line
_MOST_TURNS, _CHAIN_TURNS = 1e5, 500
_CLEAR = 1e-7  # no root lies further right than this share of the root found, or of the slowest rate


class QuasiPolynomial:
    """The sum of polynomial(s)*exp(-delay*s) over `terms`, which are in order of their delays."""

    def __init__(self, terms: Iterable[tuple[float, Any]]) -> None:
        summed: dict[float, Array] = {}
        for delay, coefficients in terms:
            key = next((each for each in summed if math.isclose(each, delay, rel_tol=1e-13)), delay)
            known = summed.get(key, np.zeros(1))
            whole = np.polyadd(known, coefficients)
            summed[key] = np.where(np.abs(whole) > 1e-14 * np.polyadd(np.abs(known), np.abs(coefficients)), whole, 0.0)
        self.terms = [(delay, np.trim_zeros(summed[delay], "f")) for delay in sorted(summed) if summed[delay].any()]

    def __add__(self, other: QuasiPolynomial) -> QuasiPolynomial:
        return QuasiPolynomial([*self.terms, *other.terms])

    def __mul__(self, other: QuasiPolynomial) -> QuasiPolynomial:
        return QuasiPolynomial((a + b, np.convolve(p, q)) for a, p in self.terms for b, q in other.terms)

    def __call__(self, s: Any) -> Any:
        return sum((np.polyval(each, s) * np.exp(-delay * s) for delay, each in self.terms), 0 * s)

    def __str__(self) -> str:
        shown = (f"({_spelt(each)})" + f"*exp(-{delay:g}*s)" * bool(delay) for delay, each in self.terms)
        return " + ".join(shown) or "0"

    @cached_property
    def derivative(self) -> QuasiPolynomial:
        return QuasiPolynomial((delay, np.polysub(np.polyder(each), delay * each)) for delay, each in self.terms)

    @cached_property
    def corners(self) -> np.ndarray:
        """The roots of the separate polynomials."""
        return np.concatenate([np.zeros(0, complex), *(np.roots(each) for _, each in self.terms)])

    @property
    def degree(self) -> int:
        return max((len(each) - 1 for _, each in self.terms), default=0)

    @property
    def longest(self) -> float:
        return self.terms[-1][0] if self.terms else 0.0

    def rightmost_root(self) -> complex:
        """The root with the greatest real part, and no negative imaginary part; -inf if there is none.

        Where roots only approach that real part as their frequency grows, the imaginary part is inf.
        """
        if len(self.terms) == 1:
            roots = self.corners
            return _upper(roots[np.argmax(roots.real)]) if len(roots) else complex(-math.inf)
        shortest, leading = self.terms[0]
        if len(leading) - 1 < self.degree:
            return complex(math.inf, math.inf)
        with np.errstate(all="ignore"):
            return _Search(QuasiPolynomial((delay - shortest, each) for delay, each in self.terms)).rightmost()


class _Search:
    """Newton's method finds roots near a vertical line, and the argument principle counts those to its right."""

    def __init__(self, function: QuasiPolynomial) -> None:
        self._function, (_, self._leading), self._late = function, function.terms[0], function.terms[1:]
        self._roots = np.roots(self._leading)
        self._unit = 1 / function.longest
        rates = np.abs(function.corners)
        self._slowest = min(self._unit, rates[rates > 0].min(initial=math.inf))
        self._quickest = max(self._unit, rates.max(initial=0.0))
        self._chain = self._asymptote()

    def rightmost(self) -> complex:
        best, floor = complex(self._chain, math.inf), self._chain + 1e-5 * self._unit
        # Some root lies to the right of `low`, and none to the right of `high`.
        line, low, high, step = max(0.0, floor), -math.inf, math.inf, self._unit / 4
        seeds = np.concatenate((self._function.corners, np.roots(_without_delays(self._function))))
        for _ in range(200):
            count, near = self._survey(line)
            found = self._polished(np.concatenate((seeds, near)))
            if len(found) and found.real.max() > best.real:
                best = _upper(found[np.argmax(found.real)])
            low, high = (line, high) if count else (low, line)
            clear = max(floor, best.real + _CLEAR * max(abs(best.real), self._slowest))
            if high <= clear:
                return best
            if clear > low and math.isfinite(best.imag):
                line = clear
            elif math.isfinite(high - low):
                line = (low + high) / 2
            else:
                line, step = (line + step if count else max(line - step, floor)), 2 * step
            if high - low <= _CLEAR * self._slowest and math.isfinite(best.imag):
                return best
        raise SolverError(f"The rightmost root of {self._function} was not found.")

    def _asymptote(self) -> float:
        """The real part that roots approach at high frequency, if a delayed term has the highest degree too."""
        shares = [
            (delay, abs(each[0] / self._leading[0])) for delay, each in self._late if len(each) == len(self._leading)
        ]
        if not shares:
            return -math.inf
        low = max(math.log(share) / delay for delay, share in shares)
        high = max(math.log(share * len(shares)) / delay for delay, share in shares)

        def excess(real: float) -> float:
            return sum(share * math.exp(-delay * real) for delay, share in shares) - 1

        return low if len(shares) == 1 else float(brentq(excess, low - self._unit, high + self._unit))

    def _reach(self, real: float) -> float:
        """A frequency beyond which the term without delay outweighs the rest, along a vertical line."""
        turn = 2 * math.pi * self._unit
        rates = np.union1d(np.geomspace(1e-3 * self._slowest, 1e7 * self._quickest, 600), np.abs(self._roots.imag))
        s = real + 1j * rates
        late = sum(np.abs(np.polyval(each, s)) * np.exp(-delay * real) for delay, each in self._late)
        reach = max(turn, 1.2 * rates[late >= np.abs(np.polyval(self._leading, s))].max(initial=0.0))
        if real - self._chain < 1e-2 * self._unit:
            return float(min(reach, max(_CHAIN_TURNS * turn, 10 * self._quickest), _MOST_TURNS * turn))
        if reach > _MOST_TURNS * turn:
            raise SolverError(
                f"The loop keeps a gain above 1 up to {reach:.3g} rad/s, over which its delay has too many roots."
            )
        return float(reach)

    def _survey(self, real: float) -> tuple[int, np.ndarray]:
        """How many roots lie to the right of a vertical line, and the points of the line that are nearest to roots."""
        function, reach = self._function, self._reach(real)
        even = np.linspace(0, reach, math.ceil(_PER_TURN * reach / (2 * math.pi * self._unit)) + 1)
        s = real + 1j * np.union1d(even, np.geomspace(1e-3 * self._slowest, reach, 200))
        values = function(s)
        distances = np.abs(values / function.derivative(s))
        for _ in range(60):
            turns = np.angle(values[1:] / values[:-1])
            gaps = np.diff(s.imag)
            coarse = (np.abs(turns) > 1) | (gaps > np.minimum(distances[1:], distances[:-1]))
            coarse = np.flatnonzero(coarse & (gaps > 1e-13 * (s.imag[1:] + self._slowest)))
            if not len(coarse):
                break
            middles = (s[coarse] + s[coarse + 1]) / 2
            there = function(middles)
            s, values = np.insert(s, coarse + 1, middles), np.insert(values, coarse + 1, there)
            distances = np.insert(distances, coarse + 1, np.abs(there / function.derivative(middles)))
        # From there on only the polynomial without delay turns, by what each of its roots has left to give.
        offsets = s[-1] - self._roots
        left = np.sum(np.where(offsets.real >= 0, np.angle(offsets), np.angle(offsets) % (2 * math.pi)))
        left += np.angle(values[-1] / np.polyval(self._leading, s[-1]))
        count = (left - np.nansum(np.angle(values[1:] / values[:-1]))) / math.pi
        padded = np.concatenate(([np.inf], np.abs(values / np.polyval(self._leading, s)), [np.inf]))
        dips = (padded[1:-1] <= padded[:-2]) & (padded[1:-1] <= padded[2:])
        return round(count) if math.isfinite(count) else 1, np.append(s[dips], s[np.argsort(distances)[:8]])

    def _polished(self, seeds: np.ndarray) -> np.ndarray:
        """The roots to which Newton's method leads."""
        function, s = self._function, np.concatenate((seeds, seeds[:40] + 1e-2j * (np.abs(seeds[:40]) + self._slowest)))
        for _ in range(60):
            values = function(s)
            step = np.where(values == 0, 0, values / function.derivative(s))
            s = s - step
            if not (np.abs(step) > 1e-13 * np.abs(s)).any():
                break
        size = sum(np.polyval(np.abs(each), np.abs(s)) * np.exp(-delay * s.real) for delay, each in function.terms)
        settled = np.abs(step) <= 1e-4 * (np.abs(s) + self._slowest)
        return np.asarray(s[settled & np.isfinite(size) & (np.abs(function(s)) <= 1e-9 * size)])


def _without_delays(function: QuasiPolynomial) -> Array:
    whole = QuasiPolynomial((0.0, each) for _, each in function.terms)
    return whole.terms[0][1] if whole.terms else np.ones(1)


def _upper(root: complex) -> complex:
    return complex(root.real, abs(root.imag) if abs(root.imag) > 1e-10 * abs(root) else 0.0)


def _spelt(coefficients: Array) -> str:
    powers = ["", "*s", *(f"*s**{k}" for k in range(2, len(coefficients)))][: len(coefficients)][::-1]
    return " + ".join(f"{each:g}{power}" for each, power in zip(coefficients, powers) if each).replace("+ -", "- ")
