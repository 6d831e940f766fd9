"""Conversion between quantities with units and SI numbers. pint is imported only when a unit is met."""

from __future__ import annotations

import math
import numbers
import re
from functools import cache
from typing import Any, NamedTuple

from bondgraph._errors import ModelError

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:nan|inf)\b)\s*(.*?)\s*")
_POWER = re.compile(r"(?<=[A-Za-z])([2-4])(?!\w)")
_EXPONENT = re.compile(r"(?:\*\*|\^)\s*-?\d(?:\.\d+)?(?![\d.]|\s*(?:\*\*|\^))")
_UNIT = re.compile(r"(?:1\s*/)?(?:[^\W\d]|[%°·/()\s]|\*(?!\*)|(?<=[^\W\d])2(?=O))*")
_LONGEST_UNIT = 60


class Scale(NamedTuple):
    """A unit in terms of SI: SI value = factor * value + offset."""

    factor: float
    offset: float
    dimension: tuple[tuple[str, float], ...]
    si: str


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def scale_of(unit: str) -> Scale:
    """The conversion from `unit` to SI. "m3" and "J/(kg K)" are understood."""
    text = _POWER.sub(r"**\1", unit)
    # pint evaluates arithmetic, so it is given names and small exponents only.
    if len(text) > _LONGEST_UNIT or not _UNIT.fullmatch(_EXPONENT.sub(" ", text)):
        raise ModelError(f"'{unit[:_LONGEST_UNIT]}' is not a unit")
    registry = _registry()
    try:
        parsed = registry.parse_units(text)
        zero, one = registry.Quantity(0.0, parsed), registry.Quantity(1.0, parsed)
        step = (one - zero).to_base_units()
        offset = float(zero.to_base_units().magnitude)
    except Exception as error:  # pint's parser raises many unrelated types
        raise ModelError(f"'{unit}' is not a unit") from error
    return Scale(float(step.magnitude), offset, tuple(sorted(step.dimensionality.items())), format(step.units, "~C"))


def conversion(unit: str, expected: str | None) -> Scale:
    """The conversion from `unit` to SI, once it is known to measure the same thing as `expected`."""
    scale = scale_of(unit)
    if expected is not None and scale.dimension != scale_of(expected).dimension:
        wanted = expected or "a pure number"
        raise ModelError(f"{unit or 'a pure number'} cannot be converted to {wanted}")
    return scale


def converted(values: Any, given: str, wanted: str | None, *, difference: bool = False) -> Any:
    """A number or an array in the unit `given`, expressed in `wanted`, or in SI if that is None."""
    source, target = conversion(given, wanted), scale_of(wanted or "")
    shift = 0.0 if difference else source.offset - target.offset
    return (values * source.factor + shift) / target.factor


def split_quantity(value: object) -> tuple[float, str | None]:
    """The magnitude and unit of a number, a text such as "2.5 bar" or a pint quantity. A bare number has no unit."""
    if type(value) is float:
        return value, None
    if isinstance(value, str):
        if match := _QUANTITY.fullmatch(value):
            return float(match[1]), match[2] or None
    elif isinstance(magnitude := getattr(value, "magnitude", None), numbers.Real):
        return float(magnitude), format(getattr(value, "units", ""), "D")
    elif isinstance(value, numbers.Number) or getattr(value, "is_number", False) or getattr(value, "shape", 0) == ():
        try:
            return float(value), None  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError):
            pass
    raise ModelError(f'{value!r:.60} is not a number, nor a quantity such as "2.5 bar"')


def is_quantity(text: str) -> bool:
    """Whether a text is a number with or without a unit, rather than a formula."""
    try:
        unit = split_quantity(text)[1]
        return unit is None or bool(scale_of(unit))
    except ModelError:
        return False


def number(value: object, unit: str | None, what: str, *, difference: bool = False) -> float:
    """`value` as a finite number in `unit`, or in SI if `unit` is None. A bare number is taken as it is.

    With `difference`, the zero of a scale is ignored: "2 degC" is 2 K.
    """
    try:
        magnitude, given = split_quantity(value)
        if given is not None:
            magnitude = converted(magnitude, given, unit, difference=difference)
    except ModelError as error:
        raise ModelError(f"{what}: {error}.") from None
    if not math.isfinite(magnitude):
        raise ModelError(f"{what} must be a finite number, not {magnitude}.")
    return magnitude
