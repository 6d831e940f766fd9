"""The PI controller that is tuned again for the delay of the moment."""

from __future__ import annotations

from bondgraph import ModelError, Sample, SolverError, Variable
from bondgraph.controllers._current_delay import DelayCompensator
from bondgraph.controllers._dead_time import FOPDT
from bondgraph.controllers._pid import PID
from bondgraph.controllers._tuning import USUAL_RULE, Rule, read_rule


class AdaptivePI(DelayCompensator):
    """A sampled PI whose gains a tuning `rule` gives at each sample, for the `model` with the current delay.

    The integral term is kept when the gains change, and starts at `initial`. The delay comes from the same keywords
    as that of a `SmithPredictor`. One that is shorter than half a period counts as that, which sampling alone costs.
    """

    model: FOPDT
    rule: Rule = USUAL_RULE
    proportional = Variable(None, "output per unit of error", discrete=True)
    integral = Variable(None, "output per unit of error and second", discrete=True)

    def _design(self) -> None:
        if not isinstance(self.model, FOPDT):
            raise ModelError(f"The model of an AdaptivePI is a FOPDT, such as step_test gives, not {self.model!r:.60}.")
        read_rule(self.rule)
        inner = PID(proportional=self.proportional, integral=self.integral, **self._passed_on())
        self._inner = self.add("controller", inner)

    def build(self) -> None:
        self._find_transit(self.model.delay)
        self._enclose(self._inner, self.measurement, self._inner.integrator)
        self.every(self.period, step=self._step)

    def _step(self, now: Sample) -> dict[str, float]:
        delay = self._delay_at(now)
        if now.time and abs(delay - now["current_delay"]) <= 1e-12 * delay:
            return {}
        gains = read_rule(self.rule)(FOPDT(self.model.gain, self.model.time_constant, max(delay, now["period"] / 2)))
        if gains.derivative:
            message = f"At t = {now.time:.6g} s the rule of '{self._label}' gives a derivative gain, and it is a PI."
            raise SolverError(message, time=now.time, variable=self._label)
        return {"proportional": gains.proportional, "integral": gains.integral, "current_delay": delay}
