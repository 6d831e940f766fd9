"""A linear model, and its files."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from bondgraph._analysis.realization import hold, polynomials, reachable, transmission_zeros
from bondgraph._errors import DataError, Error, ModelError, nearest, spelt_right
from bondgraph._io.atomic import PathLike, atomic_file
from bondgraph._io.extras import needs
from bondgraph._io.markup import escaped, table
from bondgraph._io.stored import check_header, header, reading
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._simulation.result import as_names
from bondgraph._units import number

FORMAT, VERSION = "bondgraph.state_space", 2
SUFFIXES = (".json", ".mat", ".npz")
_MATRICES, _NAMES = ("A", "B", "C", "D"), ("states", "inputs", "outputs")
_MOST_SHOWN = 30
_METHODS = {"hold": "The inputs are held between samples.", "tustin": "Sampled by Tustin's bilinear rule."}


@dataclass(frozen=True, eq=False, repr=False)
class StateSpace:
    """dx/dt = A x + B u and y = C x + D u, in deviations from the point of linearisation.

    With a `period`, in seconds, the first equation gives x at the next sample instead. `notes` say what was
    approximated or left out.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    states: list[str]
    inputs: list[str]
    outputs: list[str]
    _: KW_ONLY
    period: float | None = None
    notes: list[str] = field(default_factory=list)

    def poles(self) -> np.ndarray:
        """The eigenvalues of A, in order of their real parts."""
        return np.sort(np.linalg.eigvals(self.A))

    def zeros(self) -> np.ndarray:
        """The finite transmission zeros, in order of their real parts. A mode that `minimal` drops gives none."""
        least = self.minimal()
        return transmission_zeros(least.A, least.B, least.C, least.D)

    @spelt_right
    def select(self, *, inputs: Iterable[str] | None = None, outputs: Iterable[str] | None = None) -> StateSpace:
        """The model between some of the inputs and outputs, with the same states."""
        columns, rows = _places(inputs, self.inputs, "input"), _places(outputs, self.outputs, "output")
        names = [self.inputs[k] for k in columns], [self.outputs[k] for k in rows]
        B, C, D = self.B[:, columns], self.C[rows], self.D[np.ix_(rows, columns)]
        return replace(self, B=B, C=C, D=D, inputs=names[0], outputs=names[1])

    def minimal(self) -> StateSpace:
        """The model without the modes that no input moves or no output shows. It has the same response.

        Where a state takes in a share of those that were dropped, its name ends in "+ ...".
        """
        moved = reachable(self.A, self.B)
        A, B, C = self.A[moved.kept] @ moved.basis, self.B[moved.kept], self.C @ moved.basis
        C[np.abs(C) < 1e-10 * (np.abs(self.C) @ np.abs(moved.basis))] = 0.0
        shown = reachable(A.T, C.T)
        mixed = np.count_nonzero(shown.basis, axis=0) > 1
        names = [self.states[moved.kept[k]] + " + ..." * bool(each) for k, each in zip(shown.kept, mixed)]
        A, B, C = shown.basis.T @ A[:, shown.kept], shown.basis.T @ B, C[:, shown.kept]
        return replace(self, A=A, B=B, C=C, states=names)

    def uncontrollable_poles(self) -> np.ndarray:
        """The poles that no input can move."""
        return reachable(self.A, self.B).other_poles(self.A)

    def unobservable_poles(self) -> np.ndarray:
        """The poles that no output shows."""
        return reachable(self.A.T, self.C.T).other_poles(self.A.T)

    def is_controllable(self) -> bool:
        return not len(self.uncontrollable_poles())

    def is_observable(self) -> bool:
        return not len(self.unobservable_poles())

    def transfer_function(self) -> tuple[Array, Array]:
        """The numerator and the monic denominator of a model with one input and one output, highest power first."""
        if self.D.shape != (1, 1):
            raise ModelError(
                f"A transfer function has one input and one output, and this model has {len(self.inputs)} and "
                f"{len(self.outputs)}. Choose them with select(inputs=..., outputs=...)."
            )
        least = self.minimal()
        return polynomials(least.A, least.B, least.C, least.D)

    def frequency_response(self, frequencies: Any) -> np.ndarray:
        """The complex gains at angular frequencies in rad/s, indexed by frequency, output and input."""
        try:
            rates = np.atleast_1d(np.array(frequencies, float))
        except (TypeError, ValueError):
            rates = np.full(1, np.nan)
        if rates.ndim != 1 or not np.isfinite(rates).all():
            raise ModelError(f"The frequencies must be finite numbers, in rad/s, not {frequencies!r:.60}.")
        least = self.minimal()
        places = 1j * rates if self.period is None else np.exp(1j * rates * self.period)
        poles = least.poles()
        responses = np.empty((len(rates), *self.D.shape), complex)
        for k, place in enumerate(places):
            if (np.abs(poles - place) <= 1e-14 * np.abs(poles).max(initial=0.0)).any():
                raise ModelError(f"The model has a pole at {rates[k]:g} rad/s, so its gain there is not finite.")
            responses[k] = least.C @ np.linalg.solve(place * np.eye(len(poles)) - least.A, least.B) + least.D
        return responses

    def steady_gain(self) -> Array:
        """The change of each output, a row each, at which a unit step of each input ends. An integrator is an error."""
        return np.array(self.frequency_response(0.0)[0].real)

    @spelt_right
    def discretize(self, period: Value, *, method: str = "hold") -> StateSpace:
        """The sampled model: exact for inputs that "hold" between samples, or by the bilinear rule of "tustin"."""
        if self.period is not None:
            raise ModelError(f"This model is already sampled, every {self.period:g} s.")
        if method not in _METHODS:
            raise ModelError(f"There is no method {method!r:.60} of discretisation. {nearest(method, _METHODS)}")
        step, count = read_period(period), len(self.A)
        if method == "hold":
            moved = hold(self.A, self.B, step)
            A, B, C, D = moved[:count, :count], moved[:count, count:], self.C, self.D
        else:
            try:
                back = np.linalg.inv(np.eye(count) - step / 2 * self.A)
            except np.linalg.LinAlgError:
                raise ModelError(f"The bilinear rule fails for a pole at 2/period = {2 / step:g} 1/s.") from None
            A, B, C = 2 * back - np.eye(count), step * back @ self.B, self.C @ back
            D = self.D + self.C @ B / 2
        return replace(self, A=A, B=B, C=C, D=D, period=step, notes=[*self.notes, _METHODS[method]])

    def to_scipy(self) -> Any:
        """A `scipy.signal.StateSpace`."""
        from scipy import signal

        sampling = {} if self.period is None else {"dt": self.period}
        return signal.StateSpace(self.A, self.B, self.C, self.D, **sampling)

    def to_control(self) -> Any:
        """A python-control `StateSpace`. It allows no dots in the names of signals, so they become underscores."""
        with needs("control", "to_control()"):
            import control
        names = {key: [name.replace(".", "_") for name in getattr(self, key)] for key in _NAMES}
        if not self.inputs:
            raise Error("python-control needs at least one input. Name one in linearize(inputs=...).")
        sampling = [] if self.period is None else [self.period]
        return control.ss(
            self.A, self.B, self.C, self.D, *sampling, **{key: each for key, each in names.items() if each}
        )

    def save(self, path: PathLike) -> None:
        """Write the matrices and names as .json, .mat or .npz."""
        suffix = _suffix(path)
        with atomic_file(path) as file:
            self._write(file, suffix)

    def _write(self, file: Any, suffix: str) -> None:
        matrices: dict[str, Any] = {key: getattr(self, key) for key in _MATRICES}
        names: dict[str, Any] = {key: getattr(self, key) for key in (*_NAMES, "notes")}
        matrices["period"] = np.float64(self.period or 0.0)
        if suffix == ".json":
            content = header(FORMAT, VERSION) | names | {key: matrix.tolist() for key, matrix in matrices.items()}
            file.write(json.dumps(content, indent=1, allow_nan=False).encode() + b"\n")
        elif suffix == ".npz":
            matrices |= {key: np.array(each, str) for key, each in names.items()}
            np.savez(file, **header(FORMAT, VERSION), **matrices)
        else:
            from scipy.io import savemat

            savemat(
                file, header(FORMAT, VERSION) | matrices | {key: np.array(each, object) for key, each in names.items()}
            )

    @classmethod
    def load(cls, path: PathLike) -> StateSpace:
        """Read a file that `save` wrote."""
        suffix = _suffix(path)
        with reading(path, "a state-space model") as file:
            if suffix == ".json":
                content = json.load(file)
            elif suffix == ".npz":
                content = {key: value.tolist() for key, value in np.load(file).items()}
            else:
                from scipy.io import loadmat

                content = loadmat(file, squeeze_me=True)  # type: ignore[arg-type]
            if check_header(content, FORMAT, VERSION, path) < 2:
                content |= {"period": 0.0, "notes": []}
            period, notes = float(content["period"]), [str(each) for each in np.atleast_1d(content["notes"])]
            states, inputs, outputs = ([str(name) for name in np.atleast_1d(content[key])] for key in _NAMES)
            shapes = [(len(rows), len(columns)) for rows in (states, outputs) for columns in (states, inputs)]
            A, B, C, D = (np.array(content[key], float).reshape(shape) for key, shape in zip(_MATRICES, shapes))
        if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
            raise DataError(f"{path} is damaged: a matrix holds something that is not a finite number.")
        if not 0 <= period < np.inf:
            raise DataError(f"{path} is damaged: its period is {period}.")
        return cls(A, B, C, D, states, inputs, outputs, period=period or None, notes=notes)

    def _repr_html_(self) -> str:
        """A table per matrix, with the names of its rows and columns. A large one shows its first corner."""
        parts, notes = [], [*([f"Sampled every {self.period:g} s."] if self.period else []), *self.notes]
        axes = product((self.states, self.outputs), (self.states, self.inputs))
        for key, (rows, columns) in zip(_MATRICES, axes):
            corner = getattr(self, key)[:_MOST_SHOWN, :_MOST_SHOWN] + 0.0
            cells = [[name, *(f"{each:.5g}" for each in row)] for name, row in zip(rows, corner)]
            parts.append(table(key, columns[:_MOST_SHOWN], cells))
            if corner.shape != (len(rows), len(columns)):
                notes.append(f"{key} is {len(rows)} by {len(columns)}; only its first rows and columns are shown.")
        return "".join(parts + [f"<p>{escaped(note)}</p>" for note in notes])

    def __repr__(self) -> str:
        lines = [f"{key}: {', '.join(getattr(self, key)) or 'none'}" for key in _NAMES]
        lines += [*([f"period: {self.period:g} s"] if self.period else []), *self.notes]
        with np.printoptions(precision=5, linewidth=120):
            return "\n".join([*lines, *(f"{key} =\n{getattr(self, key) + 0.0}" for key in _MATRICES)])


def read_period(period: Value) -> float:
    if (step := number(period, "s", "The period")) <= 0:
        raise ModelError(f"The period must be above 0 s, not {step:g}.")
    return step


def _places(given: Iterable[str] | None, names: list[str], what: str) -> list[int]:
    if given is None:
        return list(range(len(names)))
    wanted = as_names(given)
    for name in wanted:
        if not isinstance(name, str) or name not in names:
            raise ModelError(f"This linear model has no {what} '{name}'. {nearest(name, names)}")
    return [names.index(name) for name in wanted]


def _suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise DataError(f"{path} must end in .json, .mat or .npz: those are the formats of a state-space model.")
    return suffix
