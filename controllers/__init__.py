"""Controllers and state estimators. Each is a component that attaches by signal to any plant."""

from bondgraph.controllers._bounded import BoundedIntegrator, DilutionController, FeedTemperatureController
from bondgraph.controllers._pid import PID

__all__ = ["PID", "BoundedIntegrator", "DilutionController", "FeedTemperatureController"]
