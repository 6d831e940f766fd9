"""Controllers and state estimators. Each is a component that attaches by signal to any plant."""

from bondgraph.controllers._availability import Availability
from bondgraph.controllers._availability_control import AvailabilityController
from bondgraph.controllers._bounded import BoundedIntegrator, DilutionController, FeedTemperatureController
from bondgraph.controllers._bounded_design import BoundedDesign, design_bounded
from bondgraph.controllers._estimator import Estimates, ExtendedKalmanFilter
from bondgraph.controllers._hypotheses import Certificate, check_bounded
from bondgraph.controllers._inverting import (
    DoseController,
    Feedforward,
    InvariantController,
    LinearizingController,
    ScheduledPID,
)
from bondgraph.controllers._lqr import LQR
from bondgraph.controllers._lyapunov import lyapunov_error
from bondgraph.controllers._mass_control import MassController, MassTracker
from bondgraph.controllers._moving_horizon import MovingHorizonEstimator
from bondgraph.controllers._mpc import MPC
from bondgraph.controllers._pid import PID
from bondgraph.controllers._precompensation import Precompensation, precompensate
from bondgraph.controllers._ramp import SetpointRamp
from bondgraph.controllers._stability import Stability, check_time_varying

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
    "DoseController",
    "Estimates",
    "ExtendedKalmanFilter",
    "FeedTemperatureController",
    "Feedforward",
    "InvariantController",
    "LinearizingController",
    "MassController",
    "MassTracker",
    "MovingHorizonEstimator",
    "Precompensation",
    "ScheduledPID",
    "SetpointRamp",
    "Stability",
    "check_bounded",
    "check_time_varying",
    "design_bounded",
    "lyapunov_error",
    "precompensate",
]
