"""Recognising the model that a monitor was made for, by its names and by how it behaves at one point.

A hash of the equations would change with any release that writes them differently.
"""

from __future__ import annotations

import math
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

from bondgraph._errors import DataError, Error, ModelWarning, listing
from bondgraph._io.atomic import PathLike
from bondgraph._system import System


def fingerprint(system: System) -> dict[str, Any]:
    structure = system._structure
    start = _behaviour(system, {}, system.states) | system.inputs
    observed = [*system.outputs, *(f"der({name})" for name in system.states)]
    try:
        point = {name: _shifted(name, value) for name, value in start.items()}
        response = _behaviour(system, point, observed)
    except Error:
        point, response = start, _behaviour(system, start, observed)
    units = {name: structure.quantities[each].unit for name, each in structure.logged.items()}
    return {
        "name": structure.name,
        "sensors": units,
        "parameters": system.parameters,
        "point": point,
        "response": response,
    }


def _shifted(name: str, value: float) -> float:
    """A little off the start, where flows are often zero and would hide a difference."""
    share = 0.02 + 0.03 * zlib.crc32(name.encode()) / 2**32
    return value * (1 - share) if value else share


def _behaviour(system: System, point: Mapping[str, float], names: list[str]) -> dict[str, float]:
    structure = system._structure
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        at = system._point_at(point)
    rates = {f"der({name})": structure.rates.get(structure.names[name]) for name in system.states}
    variables = [rates.get(name) or structure.find(name) for name in names]
    return dict(zip(names, at._read(variables).tolist()))


def check_fingerprint(saved: Mapping[str, Any], system: System, path: PathLike) -> None:
    if reason := _difference(saved, system):
        raise DataError(
            f"{path} was made for another model than '{system._structure.name}': {reason}. Calibrate a new monitor."
        )


def _difference(saved: Mapping[str, Any], system: System) -> str | None:
    if missing := [name for name in saved["sensors"] if name not in system.outputs]:
        return f"it reads {listing(missing)}, which this one lacks"
    parameters = system.parameters
    for name, value in saved["parameters"].items():
        if not math.isclose(parameters.get(name, value), value, rel_tol=1e-9):
            return f"'{name}' was {value:g} and is now {parameters[name]:g}"
    try:
        response = _behaviour(system, saved["point"], list(saved["response"]))
    except Error:
        return "their states or inputs differ"
    differing = [
        name
        for name, value in saved["response"].items()
        if not math.isclose(response[name], value, rel_tol=1e-6, abs_tol=1e-12)
    ]
    return f"{listing(differing)} follows another law" if differing else None
