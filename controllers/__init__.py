"""Controllers and state estimators. Each is a component that attaches by signal to any plant."""

from bondgraph.controllers._availability import Availability
from bondgraph.controllers._availability_control import AvailabilityController
from bondgraph.controllers._bounded import BoundedIntegrator, DilutionController, FeedTemperatureController
from bondgraph.controllers._bounded_design import BoundedDesign, design_bounded
from bondgraph.controllers._estimator import Estimates, ExtendedKalmanFilter
from bondgraph.controllers._hypotheses import Certificate, check_bounded
from bondgraph.controllers._lqr import LQR
from bondgraph.controllers._lyapunov import lyapunov_error
from bondgraph.controllers._moving_horizon import MovingHorizonEstimator
from bondgraph.controllers._mpc import MPC
from bondgraph.controllers._pid import PID
from bondgraph.controllers._ramp import SetpointRamp

__all__ = [
    "LQR",
    "MPC",
    "PID",
    "Availability",
    "AvailabilityController",
    "BoundedDesign",
    "BoundedIntegrator",
    "Certificate",
    "DilutionController",
    "Estimates",
    "ExtendedKalmanFilter",
    "FeedTemperatureController",
    "MovingHorizonEstimator",
    "SetpointRamp",
    "check_bounded",
    "design_bounded",
    "lyapunov_error",
]
