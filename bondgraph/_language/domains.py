"""Physical domains: what the effort and the flow of a bond are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from bondgraph._errors import ModelError, nearest


@dataclass(frozen=True)
class Domain:
    """The units of a bond's effort and flow, and what its power is.

    `power` is "product" on a true bond (e*f), "flow" where the flow is itself a power, and "none" otherwise.
    """

    name: str
    effort: str
    flow: str
    power: Literal["product", "flow", "none"] = "product"


DOMAINS = {
    domain.name: domain
    for domain in (
        Domain("electrical", "V", "A"),
        Domain("translation", "N", "m/s"),
        Domain("rotation", "N m", "rad/s"),
        Domain("hydraulic", "Pa", "m3/s"),
        Domain("thermodynamic", "K", "W/K"),
        Domain("chemical", "J/mol", "mol/s"),
        Domain("fluid", "Pa", "kg/s", "none"),
        Domain("heat", "K", "W", "flow"),
        Domain("species", "mol/m3", "mol/s", "none"),
    )
}


def domain_named(domain: str | Domain) -> Domain:
    if isinstance(domain, Domain):
        return domain
    if not isinstance(domain, str) or domain not in DOMAINS:
        raise ModelError(f"There is no domain '{domain}'. {nearest(domain, DOMAINS)}")
    return DOMAINS[domain]
