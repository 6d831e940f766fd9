"""Identifying a reaction that the model lacks, from the residuals of a vessel's species balances.

A reaction of rate J with coefficients n leaves each balance, inflows less outflows less accumulation, at -n J.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from bondgraph._errors import DataError, ModelError, listing, nearest
from bondgraph.supervision._structural.constraints import Constraints
from bondgraph.supervision._structural.realisation import Derived

if TYPE_CHECKING:
    import pandas as pd

_AMOUNT = re.compile(r"(.+)\.amount\.([^.]+)")
_ARROW = re.compile(r"<=>|<->|⇌|->|=>|→")
_PLUS = re.compile(r"\s+\+\s*|\+(?=\w)")
_TERM = re.compile(r"(\d+\.?\d*|\.\d+)?\s*\*?\s*([^\W\d]\S*)")


@dataclass(frozen=True)
class ReactionFit:
    """A candidate `reaction` with its `rate` in mol/s along the log, by least squares.

    `misfit` is the share of the residuals' root mean square that it leaves. `species` are the measured ones that it
    makes or uses.
    """

    reaction: str
    misfit: float
    species: tuple[str, ...]
    rate: pd.Series = field(repr=False, compare=False)


def fit_reactions(
    constraints: Constraints,
    derived: Mapping[str, Derived],
    residuals: pd.DataFrame,
    candidates: Sequence[str],
    vessel: str | None,
) -> list[ReactionFit]:
    import pandas as pd

    vessels = _balances(constraints, derived)
    if not vessels:
        raise ModelError("No ARR is the balance of a species. Measure the concentrations in the reactor.")
    if vessel is None and len(vessels) > 1:
        raise ModelError(f"Species are measured in {listing(vessels)}. Name one as the vessel.")
    name = next(iter(vessels)) if vessel is None else constraints.structure.spelt(vessel)
    if name not in vessels:
        raise ModelError(f"No ARR is the balance of a species in '{name}'. {nearest(name, vessels)}")
    balances = vessels[name]
    table = np.array([sign * residuals[arr].to_numpy() for arr, sign in balances.values()])
    if not (valid := np.isfinite(table).all(axis=0)).any():
        raise DataError(f"The balances of '{name}' are nowhere all valid in this log.")
    fits, total = [], float(np.linalg.norm(table[:, valid])) or 1.0
    for text in candidates:
        coefficients, reversible = _parse(text)
        vector = np.array([coefficients.get(species, 0.0) for species in balances])
        if not vector.any():
            raise ModelError(f"\"{text}\" changes none of the species measured in '{name}': {listing(balances)}.")
        rate = -vector @ table / (vector @ vector)
        if not reversible and rate[valid].sum() < 0:
            rate = np.where(valid, 0.0, np.nan)
        misfit = float(np.linalg.norm((table + np.outer(vector, rate))[:, valid])) / total
        species = tuple(each for each in balances if coefficients.get(each))
        fits.append(ReactionFit(text, misfit, species, pd.Series(rate, residuals.index, name=text)))
    return sorted(fits, key=lambda each: each.misfit)


def _balances(constraints: Constraints, derived: Mapping[str, Derived]) -> dict[str, dict[str, tuple[str, float]]]:
    """By vessel and species, the ARR that is its balance, and the factor that gives the accumulation a minus sign."""
    structure, found = constraints.structure, dict[str, dict[str, tuple[str, float]]]()
    amounts = {
        structure.rates.get(each): match for name, each in structure.names.items() if (match := _AMOUNT.fullmatch(name))
    }
    for arr, each in derived.items():
        equation = each.forms[0].equation
        for position, variable in enumerate(equation.variables if equation and not each.torn else ()):
            if equation and variable in amounts and (slope := equation.law.slope(position).expression).is_Number:
                vessel, species = amounts[variable].groups()
                found.setdefault(vessel, {})[species] = arr, -1 / float(slope)
    return found


def _parse(text: str) -> tuple[dict[str, float], bool]:
    """The net coefficient of each species, and whether the reaction may run backwards."""
    arrows = _ARROW.findall(text) if isinstance(text, str) else []
    if len(arrows) != 1:
        raise ModelError(f'The candidate {text!r:.80} must be a text with one arrow, as in "C + E -> B + F".')
    coefficients: dict[str, float] = {}
    for sign, side in zip((-1, 1), text.split(arrows[0])):
        for term in _PLUS.split(side.strip()) if side.strip() else ():
            if not (match := _TERM.fullmatch(term.strip())):
                raise ModelError(f'Cannot read "{term.strip()}" in the candidate "{text}".')
            coefficients[match[2]] = coefficients.get(match[2], 0.0) + sign * float(match[1] or 1)
    return coefficients, arrows[0] in ("<=>", "<->", "⇌")
