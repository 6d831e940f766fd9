"""A measured titration, and the charge that each of its points implies."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from bondgraph import DataError, ModelError, Parameter
from bondgraph._errors import spelt_right
from bondgraph._io.atomic import PathLike
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._units import number
from bondgraph.library._formulas import STANDARD_CONCENTRATION

_VOLUME = Parameter("m3", "a volume", above=0)
_CONCENTRATION = Parameter("mol/m3", "a concentration", above=0)
_PH_RANGE = (-2.0, 16.0)


class Titration:
    """A sample of `volume` and `concentration`, and its `pH` after each volume of titrant `added` in all.

    The sample is the solute under study, and the titrant is a strong reagent whose charge per mole is
    `reagent_charge`: 1 for NaOH, -2 for H2SO4. With `reverse`, the sample is the reagent and the titrant the solute.
    By electroneutrality, with V the diluted volume and N the amounts, each point gives one value of `charge`:

        charge = -(([H+] - [OH-]) * V + reagent_charge * N_reagent)/N_solute

    A point with no solute yet tells nothing of it, and is left out.
    """

    added: Array
    pH: Array
    charge: Array

    @spelt_right
    def __init__(
        self,
        added: Iterable[Value],
        pH: Iterable[float],
        *,
        volume: Value,
        concentration: Value,
        titrant_concentration: Value,
        reagent_charge: float,
        reverse: bool = False,
        pKw: float = 14.0,
    ) -> None:
        volumes, readings = _column(added, "m3", "volumes added"), _column(pH, "", "pH values")
        if len(volumes) != len(readings):
            raise DataError(f"The titration has {len(volumes)} volumes but {len(readings)} pH values.")
        for wrong in volumes[volumes < 0][:1]:
            raise DataError(f"The titration has a negative volume added, {wrong:g} m3.")
        for wrong in readings[(readings < _PH_RANGE[0]) | (readings > _PH_RANGE[1])][:1]:
            raise DataError(f"The titration has a pH of {wrong:g}, which no aqueous solution has.")
        start = _VOLUME.checked(volume, "The volume of the sample")
        sample = np.full(len(volumes), start * _CONCENTRATION.checked(concentration, "The concentration of the sample"))
        titrant = volumes * _CONCENTRATION.checked(titrant_concentration, "The concentration of the titrant")
        solute, reagent = (titrant, sample) if reverse else (sample, titrant)
        water = STANDARD_CONCENTRATION * (10**-readings - 10 ** (readings - number(pKw, "", "pKw")))
        others = water * (start + volumes) + number(reagent_charge, "", "The charge of the reagent") * reagent
        if not (kept := solute > 0).any():
            raise DataError("The titration has no point with any of the solute in it.")
        self.added, self.pH, self.charge = volumes[kept], readings[kept], -others[kept] / solute[kept]
        if reagent_charge * self._trend(reverse) < 0:
            kind, trend = ("a base", "lowers") if reagent_charge > 0 else ("an acid", "raises")
            raise DataError(
                f"A reagent_charge of {reagent_charge:g} is that of {kind}, but in this titration more of the reagent "
                f"{trend} the pH. Check its sign, and 'reverse'."
            )

    def _trend(self, reverse: bool) -> float:
        """The change of the pH from the least share of reagent to the greatest, if that is more than noise."""
        change = float(self.pH[self.added.argmax()] - self.pH[self.added.argmin()]) * (-1 if reverse else 1)
        return change if abs(change) > 1 else 0.0

    @classmethod
    @spelt_right
    def read(
        cls,
        path: PathLike,
        *,
        volume: Value,
        concentration: Value,
        titrant_concentration: Value,
        reagent_charge: float,
        reverse: bool = False,
        pKw: float = 14.0,
        columns: dict[str, str] | None = None,
        unit: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Titration:
        """A titration from delimited text, in any form that `read_log` takes, with a column named pH and one of volume.

        `columns` names them where that is not plain, as {"added": "Burette", "pH": "E1"}. `unit` is that of the
        volumes, if the file states none. Rows that lack either value are skipped.
        """
        from bondgraph._io.titrations import read_titration

        added, pH = read_titration(path, columns, unit, decimal, encoding)
        try:
            return cls(
                added,
                pH,
                volume=volume,
                concentration=concentration,
                titrant_concentration=titrant_concentration,
                reagent_charge=reagent_charge,
                reverse=reverse,
                pKw=pKw,
            )
        except DataError as error:
            raise DataError(f"Cannot use {os.fspath(path)}. {error}") from None

    def __repr__(self) -> str:
        return f"<Titration of {len(self.pH)} points, pH {self.pH.min():.3g} to {self.pH.max():.3g}>"


def _column(values: Any, unit: str, what: str) -> Array:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ModelError(f"The {what} of a titration are a list, not {values!r:.60}.")
    return np.array([number(each, unit, f"One of the {what}") for each in values], float)
