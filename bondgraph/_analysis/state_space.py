"""A linear model, and its files."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bondgraph._errors import DataError, Error
from bondgraph._io.atomic import PathLike, atomic_file
from bondgraph._io.stored import check_header, header, reading
from bondgraph._numeric.calls import Array

FORMAT, VERSION = "bondgraph.state_space", 1
SUFFIXES = (".json", ".mat", ".npz")
_MATRICES, _NAMES = ("A", "B", "C", "D"), ("states", "inputs", "outputs")


@dataclass(frozen=True, eq=False, repr=False)
class StateSpace:
    """dx/dt = A x + B u and y = C x + D u, in deviations from the point of linearisation."""

    A: Array
    B: Array
    C: Array
    D: Array
    states: list[str]
    inputs: list[str]
    outputs: list[str]

    def poles(self) -> np.ndarray:
        """The eigenvalues of A, in order of their real parts."""
        return np.sort(np.linalg.eigvals(self.A))

    def to_scipy(self) -> Any:
        """A `scipy.signal.StateSpace`."""
        from scipy import signal

        return signal.StateSpace(self.A, self.B, self.C, self.D)

    def to_control(self) -> Any:
        """A python-control `StateSpace`. It allows no dots in the names of signals, so they become underscores."""
        try:
            import control
        except ImportError:
            raise Error("to_control() needs python-control: pip install control") from None
        names = {key: [name.replace(".", "_") for name in getattr(self, key)] for key in _NAMES}
        if not self.inputs:
            raise Error("python-control needs at least one input. Name one in linearize(inputs=...).")
        return control.ss(self.A, self.B, self.C, self.D, **{key: each for key, each in names.items() if each})

    def save(self, path: PathLike) -> None:
        """Write the matrices and names as .json, .mat or .npz."""
        suffix = _suffix(path)
        with atomic_file(path) as file:
            self._write(file, suffix)

    def _write(self, file: Any, suffix: str) -> None:
        matrices: dict[str, Any] = {key: getattr(self, key) for key in _MATRICES}
        names: dict[str, Any] = {key: getattr(self, key) for key in _NAMES}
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
            check_header(content, FORMAT, VERSION, path)
            states, inputs, outputs = ([str(name) for name in np.atleast_1d(content[key])] for key in _NAMES)
            shapes = [(len(rows), len(columns)) for rows in (states, outputs) for columns in (states, inputs)]
            A, B, C, D = (np.array(content[key], float).reshape(shape) for key, shape in zip(_MATRICES, shapes))
        if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
            raise DataError(f"{path} is damaged: a matrix holds something that is not a finite number.")
        return cls(A, B, C, D, states, inputs, outputs)

    def __repr__(self) -> str:
        lines = [f"{key}: {', '.join(getattr(self, key)) or 'none'}" for key in _NAMES]
        with np.printoptions(precision=5, linewidth=120):
            return "\n".join([*lines, *(f"{key} =\n{getattr(self, key) + 0.0}" for key in _MATRICES)])


def _suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise DataError(f"{path} must end in .json, .mat or .npz: those are the formats of a state-space model.")
    return suffix
