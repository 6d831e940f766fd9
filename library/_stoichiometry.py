"""Reading the equation of a reaction."""

from __future__ import annotations

import re
from typing import NamedTuple

from bondgraph import ModelError
from bondgraph.library._species import SPECIES_NAME

_ARROW = re.compile(r"<=>|<->|⇌|->|=>|→")
_TERM = re.compile(rf"(\d+\.?\d*|\.\d+)?\s*\*?\s*({SPECIES_NAME.pattern})")


class Stoichiometry(NamedTuple):
    """The coefficients on each side, by species."""

    reactants: dict[str, float]
    products: dict[str, float]
    reversible: bool = False

    @property
    def species(self) -> list[str]:
        return list(self.reactants | self.products)

    def net(self, name: str) -> float:
        return self.products.get(name, 0.0) - self.reactants.get(name, 0.0)


def read_stoichiometry(equation: str) -> Stoichiometry:
    arrows = _ARROW.findall(equation) if isinstance(equation, str) else []
    if len(arrows) != 1:
        raise ModelError(f'The reaction {equation!r:.80} must have one arrow, as in "A + B -> C" or "2 A <=> D".')
    sides: list[dict[str, float]] = []
    for side in equation.split(arrows[0]):
        sides.append({})
        # A plus sign with a space before it separates; so does one between two names. "H+" is a name.
        for term in re.split(r"\s+\+\s*|\+(?=\w)", side.strip()) if side.strip() else ():
            if not (match := _TERM.fullmatch(term.strip())):
                raise ModelError(
                    f'Cannot read "{term.strip()}" in the reaction "{equation}". Write terms such as "A" or "2 B".'
                )
            sides[-1][match[2]] = sides[-1].get(match[2], 0.0) + float(match[1] or 1)
    if not sides[0]:
        raise ModelError(f'The reaction "{equation}" has no reactant.')
    return Stoichiometry(sides[0], sides[1], arrows[0] in ("<=>", "<->", "⇌"))
