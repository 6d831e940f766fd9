"""The PID law in standard form, whose gain multiplies the whole sum and so may change from sample to sample."""

from __future__ import annotations

from bondgraph import Component, ModelError, Variable
from bondgraph._language.signals import Value
from bondgraph.controllers._sticking import sticking
from bondgraph.library._continuous_blocks import limited
from bondgraph.library._formulas import named_in


def standard_form(
    controller: Component, *, gain: Value, bias: Value, integral_time: Value = None, derivative_time: Value = None
) -> None:
    """Set the `demand` and the `output` of a controller that has an `error`, as the PID describes."""
    sampled = controller.given("period")
    values = {"gain": gain, "bias": bias, "integral_time": integral_time, "derivative_time": derivative_time}
    command, terms, rates = limited(controller, "demand"), ["error"], {}
    if integral_time is not None:
        controller.declare("accumulated", Variable(None, "the integral of the error", discrete=sampled))
        terms.append("(accumulated + period*error)/integral_time" if sampled else "accumulated/integral_time")
        if command == "demand":
            rates["accumulated"] = "error"
        elif sampled:
            rates["accumulated"] = f"error*(({command} - demand)*gain*error >= 0)"
        else:
            rates["accumulated"] = f"error + ({command} - demand)/gain"
        if controller._declaration("drift"):
            rates["accumulated"] += " + drift*integral_time/gain"
    if derivative_time is not None and (sampled or controller._values.get("derivative_time") != 0):
        controller.declare("filtered", Variable(None, "the error after the lag of the derivative", discrete=sampled))
        rates["filtered"] = f"(error - filtered)/({derivative_lag(controller)})"
        terms.append(f"derivative_time*{rates['filtered']}")
        controller.start("filtered", controller["error"])
    laws = [f"demand = bias + gain*({' + '.join(terms)})"]
    updates = [f"output = {sticking(controller, command)}"]
    if sampled:
        updates += [f"{name} = {name} + period*({rate})" for name, rate in rates.items()]
        controller.every(controller["period"], *updates, **named_in(updates, values))
    else:
        laws += updates + [f"der({name}) = {rate}" for name, rate in rates.items()]
    for law in laws:
        controller.equation(law, **named_in([law], values))


def derivative_lag(controller: Component) -> str:
    """The text of the time by which a derivative is divided."""
    if controller.given("period"):
        return "period + filter_time" if controller.given("filter_time") else "period"
    if controller._values.get("filter_time", 0) == 0 and not controller.driven("filter_time"):
        raise ModelError(f"'{controller._label}' has a derivative gain, so it needs a filter_time above 0.")
    return "filter_time"
