"""From a file's ending to the export that it holds."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from bondgraph._analysis.forms import Form
from bondgraph._analysis.setting import Values
from bondgraph._errors import DataError, warn
from bondgraph._export.c_model import CModel
from bondgraph._export.fmu import archive
from bondgraph._export.modelica import ModelicaModel
from bondgraph._export.subject import Subject
from bondgraph._io.atomic import PathLike, atomic_file

_FORMATS: dict[str, tuple[str, Callable[[Subject], bytes]]] = {
    ".c": ("C", lambda subject: CModel(subject).source().encode()),
    ".fmu": ("an FMU", archive),
    ".mo": ("Modelica", lambda subject: ModelicaModel(subject).text().encode()),
}


def suffix_of(path: PathLike) -> str:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"export takes the name of a file, not {path!r:.60}.")
    return Path(path).suffix.lower()


def export(form: Form, path: PathLike, outputs: Sequence[str], parameters: Values, initial: Values) -> None:
    if (suffix := suffix_of(path)) not in _FORMATS:
        raise DataError(f"{path} must end in .c, .fmu or .mo. For a state-space model, use linearize().save() instead.")
    target, write = _FORMATS[suffix]
    subject = Subject(form, target, outputs, parameters, initial)
    with atomic_file(path) as file:
        file.write(write(subject))
    for note in subject.notes:
        warn(note)
