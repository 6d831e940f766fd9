"""The size and onset of faults that explain a record best, by generalised least squares on the ARRs' averages.

The search over the onset is the generalised likelihood ratio test of Willsky and Jones (1976). The ARRs are then
linearised again about the result, until the size settles.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csr_array, vstack

from bondgraph._numeric.calls import Array
from bondgraph.supervision._diagnosis.averages import AVERAGES, Averages, Matrix

Shape = Literal["step", "ramp", "pulse", "irregular"]
Rows = NDArray[np.intp]

_PROBE = 1e-6
_MOST_ROUNDS = 5
_SETTLED = 0.005
_HOPELESS = 10.0  # misfit per average, beyond which a fit that has stopped gaining is left
_ONSETS_SCREENED = 24


class Mode(NamedTuple):
    """What is known of a fault mode's size. One that is a `switch` is on or off, and has size 1 when on."""

    unit: str | None
    at_least: float | None
    at_most: float | None
    switch: bool

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = (-math.inf if self.at_least is None else self.at_least), self.at_most
        return (1.0, 1.0) if self.switch else (low, math.inf if high is None else high)


class Course(NamedTuple):
    """A fault from sample `first` on, and if it is a pulse before sample `last`. A ramp reaches `size` at the end.

    `deviation` is the standard deviation of the size, and `rises` how much the misfit rises with each other onset.
    """

    shape: Shape
    size: float
    first: int
    last: int | None = None
    deviation: float = 0.0
    rises: Array | None = None


class Fit(NamedTuple):
    """`misfit` follows a chi-squared law if these are the faults."""

    courses: dict[str, Course]
    misfit: float


class Response:
    """How the averages in `rows` respond to one fault, for every onset."""

    def __init__(self, rows: Rows, slopes: Array, time: Array, whitener: Array) -> None:
        self.slopes, self._time = slopes, time
        self.rows, self.whitener = rows, whitener[:, rows]
        self._root = np.linalg.qr(self.whitener, mode="r")
        self._steps = np.cumsum(slopes[:, ::-1], axis=1)[:, ::-1]

    def columns(self, shape: Shape, last: int | None, before: int) -> Array:
        """The responses to a fault of unit size with each onset `before` that sample."""
        if shape == "ramp":
            gained = self._steps[:, 1:] * np.diff(self._time)
            ramps = np.cumsum(gained[:, ::-1], axis=1)[:, ::-1] / (self._time[-1] - self._time[:-1])
            return np.asarray(ramps[:, :before])
        steps: Array = self._steps
        return steps[:, :before] if last is None else steps[:, : min(before, last)] - steps[:, last, None]

    def endings(self, first: int) -> Array:
        """The responses to pulses from that sample, with each later end."""
        result: Array = self._steps[:, [first]] - self._steps[:, first + 1 :]
        return result

    def scan(self, columns: Array, target: Array, others: Array, bounds: tuple[float, float]) -> tuple[Array, Array]:
        """For each column the best size and the fall in misfit, with the orthonormal columns in `others` free."""
        target = target - others @ (others.T @ target)
        products = (self.whitener.T @ target) @ columns
        squares = ((self._root @ columns) ** 2).sum(axis=0)
        squares = np.maximum(
            squares - ((others.T @ self.whitener @ columns) ** 2).sum(axis=0), 1e-12 * squares + 1e-300
        )
        sizes = np.clip(-products / squares, *bounds)
        return sizes, -sizes * (2 * products + sizes * squares)


class Fitter:
    """The averages of some ARRs over a record with these `time`s, whitened by their covariance."""

    def __init__(self, averages: Mapping[str, Averages], time: Array, modes: Mapping[str, Mode]) -> None:
        self._averages, self.time, self._modes = averages, time, modes
        ends = np.cumsum([0, *map(len, averages.values())])
        self.rows = {name: np.arange(start, end) for name, start, end in zip(averages, ends, ends[1:])}
        self._healthy = np.concatenate([each.values({}) for each in averages.values()])
        usable = np.isfinite(self._healthy)
        self._healthy[~usable] = 0.0
        self._usable, self.count = usable, int(usable.sum())
        self._covariance = self._covariances()
        self._whitener = self._whitening(np.flatnonzero(usable))
        self._at_zero: dict[str, Response] = {}

    def _covariances(self) -> Array:
        size, sources = len(self._healthy), dict[tuple[str, str], list[tuple[Rows, Matrix]]]()
        covariance = np.zeros((size, size))
        for name, averages in self._averages.items():
            rows = self.rows[name]
            for source, matrix in averages.disturbances().items():
                sources.setdefault(source, []).append((rows, csr_array(matrix)))
        for parts in sources.values():
            rows, matrix = (
                np.concatenate([each for each, _ in parts]),
                vstack([each for _, each in parts], format="csr"),
            )
            dense = matrix.nnz > 0.2 * matrix.shape[0] * matrix.shape[1]
            covariance[np.ix_(rows, rows)] += (
                (each := matrix.toarray()) @ each.T if dense else (matrix @ matrix.T).toarray()
            )
        for name, averages in self._averages.items():
            # What a bound holds may change from one average to the next, or last throughout.
            block, limits = np.ix_(self.rows[name], self.rows[name]), averages.limits
            error, count = limits.model_error / 3 + averages.doubt / 2, len(averages)
            offset = max(covariance[block].sum(), 0.0) / count**2
            covariance[block] += np.diag(error**2) + np.outer(error, error) + offset
        return covariance

    def _whitening(self, rows: Rows) -> Array:
        """The matrix that takes all averages to independent ones of unit variance, from those rows alone."""
        scale = np.sqrt(np.diag(self._covariance)[rows])
        correlation = self._covariance[np.ix_(rows, rows)] / scale / scale[:, None] + 1e-9 * np.eye(len(rows))
        whitener = np.zeros((len(rows), len(self._healthy)))
        if len(rows):
            whitener[:, rows] = solve_triangular(cholesky(correlation, lower=True), np.diag(1 / scale), lower=True)
        return whitener

    def holding(self, mode: str) -> list[str]:
        """The ARRs that have that mode in them."""
        return [name for name, each in self._averages.items() if mode in each.residual.modes]

    def excused(self, names: Collection[str]) -> tuple[float, int]:
        """The misfit if those ARRs may take any value, and how many averages that frees."""
        free = np.concatenate([np.empty(0, int), *(self.rows[name] for name in names if name in self.rows)])
        free = free[self._usable[free]]
        return _left_over(self._whitener[:, free], self._whitener @ self._healthy), len(free)

    def irregular(self, mode: str) -> tuple[float, int]:
        """The misfit if a mode may take any course, and how many values that frees."""
        response, count = self._response(mode), min(AVERAGES, len(self.time))
        knots, samples = np.linspace(0, len(self.time) - 1, count), np.arange(len(self.time))
        hats = np.array([np.interp(samples, knots, each) for each in np.eye(count)]).T
        return _left_over(response.whitener @ (response.slopes @ hats), self._whitener @ self._healthy), count

    def onset_in(self, name: str, before: int) -> Course:
        """When one ARR stepped away from zero, whatever the others did."""
        rows = self.rows[name][self._usable[self.rows[name]]]
        whitener = self._whitening(rows)
        response = Response(self.rows[name], self._averages[name].mean.toarray(), self.time, whitener)
        columns, target = response.columns("step", None, before), whitener @ self._healthy
        gains = response.scan(columns, target, np.empty((len(rows), 0)), (-math.inf, math.inf))[1]
        scale = max((target @ target - gains.max()) / max(len(rows) - 2, 1), 1.0)
        return Course("irregular", math.nan, _best(gains), rises=(gains.max() - gains) / scale)

    def rough(self, starts: Mapping[str, Course], before: int) -> Fit:
        """As `fit`, with the ARRs taken as linear about the healthy plant. It evaluates none of them again."""
        responses, target = {mode: self._response(mode) for mode in starts}, self._whitener @ self._healthy
        courses, nudges = self._linear_fit(starts, responses, target, before)
        for mode, response in responses.items():
            target = target + response.whitener @ (response.slopes @ self._profile(courses[mode]))
        return Fit(courses, _left_over(nudges, target, ridge=12.0))

    def fit(self, starts: Mapping[str, Course], before: int) -> Fit:
        """The best courses of those shapes that begin `before` that sample, from a start for each mode."""
        courses, responses = dict(starts), {mode: self._response(mode) for mode in starts}
        base, best = self._healthy, Fit(dict(starts), math.inf)
        sizes = dict.fromkeys(starts, math.inf)
        for _ in range(_MOST_ROUNDS):
            courses, nudges = self._linear_fit(courses, responses, self._whitener @ base, before)
            profiles = {mode: self._profile(course) for mode, course in courses.items()}
            values, responses = self._linearised(profiles)
            if not np.isfinite(values).all():
                break
            base = values.copy()
            for mode, response in responses.items():
                base[response.rows] -= response.slopes @ profiles[mode]
            misfit = _left_over(nudges, self._whitener @ values, ridge=12.0)
            hopeless = misfit > max(0.8 * best.misfit, _HOPELESS * self.count) or abs(misfit - best.misfit) < 1
            best = min(best, Fit(courses, misfit), key=lambda each: each.misfit)
            linear = self._whitener @ (base - self._healthy)
            settled = all(abs(each.size - sizes[mode]) <= _SETTLED * abs(each.size) for mode, each in courses.items())
            if hopeless or settled or linear @ linear < 0.1:
                break
            sizes = {mode: each.size for mode, each in courses.items()}
        return best

    def screen(self, pairs: Sequence[tuple[str, str]], before: int) -> list[Fit]:
        """For each pair of modes a rough fit of two steps, with the ARRs taken as linear."""
        target, columns, onsets = self._whitener @ self._healthy, {}, {}
        for mode in {each for pair in pairs for each in pair}:
            response = self._response(mode)
            steps = response.columns("step", None, before)
            gains = response.scan(steps, target, np.empty((len(target), 0)), self._modes[mode].bounds)[1]
            onsets[mode] = np.append(np.linspace(0, before - 1, _ONSETS_SCREENED).astype(int), _best(gains))
            columns[mode] = response.whitener @ steps[:, onsets[mode]]
        fits = []
        for pair in pairs:
            a, b = (columns[mode] for mode in pair)
            aa, bb, ab = (a**2).sum(axis=0)[:, None] + 1e-300, (b**2).sum(axis=0) + 1e-300, a.T @ b
            at, bt = (target @ a)[:, None], target @ b
            with np.errstate(all="ignore"):
                x = np.clip(
                    np.nan_to_num((ab * bt - bb * at) / (aa * bb * (1 + 1e-9) - ab**2)), *self._modes[pair[0]].bounds
                )
                y = np.clip(-(bt + ab * x) / bb, *self._modes[pair[1]].bounds)
                misfits = target @ target + x * (2 * at + x * aa) + y * (2 * bt + y * bb) + 2 * x * y * ab
            i, j = np.unravel_index(np.argmin(np.nan_to_num(misfits, nan=np.inf)), misfits.shape)
            courses = Course("step", x[i, j], onsets[pair[0]][i]), Course("step", y[i, j], onsets[pair[1]][j])
            fits.append(Fit(dict(zip(pair, courses)), float(misfits[i, j])))
        return fits

    def _linear_fit(
        self, courses: Mapping[str, Course], responses: Mapping[str, Response], target: Array, before: int
    ) -> tuple[dict[str, Course], Array]:
        """The courses, each searched in turn with the sizes of the others free.

        With them come the responses to each onset moving by one sample, since it lies somewhere in between.
        """
        courses = dict(courses)

        def column(mode: str, course: Course) -> Array:
            result: Array = responses[mode].whitener @ (
                responses[mode].slopes @ self._profile(course._replace(size=1.0))
            )
            return result

        for mode in list(courses) * min(len(courses), 2):
            response, bounds, course = responses[mode], self._modes[mode].bounds, courses[mode]
            others = _orthonormal([column(name, each) for name, each in courses.items() if name != mode], len(target))
            for _ in range(2 if course.shape == "pulse" else 1):
                if course.shape == "pulse" and course.first < len(self.time) - 1:
                    gains = response.scan(response.endings(course.first), target, others, bounds)[1]
                    course = course._replace(last=course.first + 1 + _best(gains))
                sizes, gains = response.scan(
                    response.columns(course.shape, course.last, before), target, others, bounds
                )
                course = course._replace(size=sizes[_best(gains)], first=_best(gains), rises=gains.max() - gains)
            courses[mode] = course

        units = np.array([column(mode, course) for mode, course in courses.items()]).T
        moved = [course._replace(first=course.first + 1) for course in courses.values()]
        nudges = (units - np.array(list(map(column, courses, moved))).T) * [each.size for each in courses.values()]
        design = np.hstack((units, nudges))
        normal = design.T @ design + np.diag([1e-300] * len(courses) + [12.0] * len(courses))
        scale = np.sqrt(np.diag(normal))
        inverse = np.linalg.inv(normal / scale / scale[:, None] + 1e-12 * np.eye(len(scale))) / scale / scale[:, None]
        for k, (size, (mode, course)) in enumerate(zip(-inverse @ (design.T @ target), courses.items())):
            size = float(np.clip(size, *self._modes[mode].bounds))
            courses[mode] = course._replace(size=size, deviation=float(np.sqrt(inverse[k, k])))
        return courses, nudges

    def _profile(self, course: Course) -> Array:
        profile, time = np.zeros(len(self.time)), self.time
        if course.shape != "ramp":
            profile[course.first : course.last] = course.size
        elif course.first < len(time) - 1:
            profile[course.first :] = (
                course.size * (time[course.first :] - time[course.first]) / (time[-1] - time[course.first])
            )
        return profile

    def _response(self, mode: str) -> Response:
        if mode not in self._at_zero:
            self._at_zero[mode] = self._linearised({mode: np.zeros(len(self.time))})[1][mode]
        return self._at_zero[mode]

    def _linearised(self, profiles: Mapping[str, Array]) -> tuple[Array, dict[str, Response]]:
        """All averages with the modes on those courses, and their responses there. A switch has no slope but one."""
        values, slopes = self._healthy.copy(), {mode: dict[str, Matrix]() for mode in profiles}
        fresh = [mode for mode in profiles if not (self._modes[mode].switch and mode in self._at_zero)]
        probes = {
            mode: 1.0 if self._modes[mode].switch else -_PROBE if profiles[mode].max() > 0 else _PROBE for mode in fresh
        }
        for name in dict.fromkeys(name for mode in profiles for name in self.holding(mode)):
            values[self.rows[name]], found = self._averages[name].linearised(profiles, probes)
            for mode, matrix in found.items():
                slopes[mode][name] = matrix
        responses = {mode: self._at_zero[mode] for mode in profiles if mode not in fresh}
        for mode in fresh:
            rows = np.concatenate([self.rows[name] for name in slopes[mode]])
            responses[mode] = Response(rows, vstack(list(slopes[mode].values())).toarray(), self.time, self._whitener)
        return np.where(self._usable, values, 0.0), responses


def _best(gains: Array) -> int:
    """The place of the largest; of several that are as good, the middle one."""
    tied = np.flatnonzero(gains >= gains.max() - 1e-6)
    return int(tied[len(tied) // 2])


def _orthonormal(columns: Sequence[Array], length: int) -> Array:
    kept = [each / np.linalg.norm(each) for each in columns if each.any()]
    return np.linalg.qr(np.array(kept).T)[0] if kept else np.empty((length, 0))


def _left_over(columns: Array, target: Array, ridge: float = 0.0) -> float:
    """The least squares of the target plus a sum of the columns. Each weight costs `ridge` times its square."""
    columns = columns[:, columns.any(axis=0)]
    if not columns.size:
        return float(target @ target)
    if ridge:
        columns = np.vstack((columns, ridge**0.5 * np.eye(columns.shape[1])))
        target = np.concatenate((target, np.zeros(columns.shape[1])))
    columns = columns / np.abs(columns).max(axis=0)
    rest = target - columns @ np.linalg.lstsq(columns, target, rcond=1e-10)[0]
    return float(rest @ rest)
