"""The fault mode in which a controller's output freezes."""

from __future__ import annotations

from bondgraph import Component
from bondgraph._language.declarations import Latch


def sticking(controller: Component, command: str) -> str:
    """The text of the `output` of a controller that asks for `command` and has the fault mode `stuck`."""
    if controller.given("period"):
        share, held = "stuck*step(t - period/2)", "output"
    else:
        # The output is caught before it is gripped, or a loop through the plant would move it first.
        controller.declare("caught", Latch(None, "the output when it stuck"))
        controller.declare("gripped", Latch("", "1 once the output has been caught"))
        controller.when("stuck > 0", "caught = output", "gripped = 1")
        controller.when("stuck <= 0", "gripped = 0")
        share, held = "stuck*gripped", "caught"
    return f"(1 - {share})*({command}) + {share}*{held}"
