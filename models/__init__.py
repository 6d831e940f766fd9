"""Complete example plants. Each module's `build()` returns a `Model`, and its `DEMO` says what the demo shows."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bondgraph.models import (
        abc_plant,
        ac_plant,
        blender,
        cascaded_tanks,
        crystallizer,
        hds_unit,
        heater,
        ph_reactor,
        reactor_plant,
        tubular_reactor,
        two_tanks,
        van_de_vusse,
    )

__all__ = [
    "abc_plant",
    "ac_plant",
    "blender",
    "cascaded_tanks",
    "crystallizer",
    "hds_unit",
    "heater",
    "ph_reactor",
    "reactor_plant",
    "tubular_reactor",
    "two_tanks",
    "van_de_vusse",
]

if not TYPE_CHECKING:

    def __getattr__(name):
        if name in __all__:
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
