"""Controllers and state estimators. Each is a component that attaches by signal to any plant."""

from bondgraph.controllers._adaptive_pi import AdaptivePI
from bondgraph.controllers._apparent_delay import Front, apparent_delay
from bondgraph.controllers._availability import Availability
from bondgraph.controllers._availability_control import AvailabilityController
from bondgraph.controllers._backstepping import BacksteppingController
from bondgraph.controllers._blend import BlendController
from bondgraph.controllers._bounded import BoundedIntegrator, DilutionController, FeedTemperatureController
from bondgraph.controllers._bounded_design import BoundedDesign, design_bounded
from bondgraph.controllers._dead_time import FOPDT, Gains, UltimatePoint
from bondgraph.controllers._estimator import Estimates, ExtendedKalmanFilter
from bondgraph.controllers._experiments import relay_test, step_test
from bondgraph.controllers._gradient import GradientEstimator
from bondgraph.controllers._high_gain import HighGainObserver, MomentObserver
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
from bondgraph.controllers._model_transfer import transfer_function
from bondgraph.controllers._moving_horizon import MovingHorizonEstimator
from bondgraph.controllers._mpc import MPC
from bondgraph.controllers._pid import PID
from bondgraph.controllers._precompensation import Precompensation, precompensate
from bondgraph.controllers._progress import ProgressController
from bondgraph.controllers._ramp import SetpointRamp
from bondgraph.controllers._reachability import Controllability, PopulationBalance
from bondgraph.controllers._recipe import Recipe
from bondgraph.controllers._region import DelayTolerance, StabilityRegion, delay_tolerance
from bondgraph.controllers._smith_predictor import SmithPredictor
from bondgraph.controllers._stability import Stability, check_time_varying
from bondgraph.controllers._step_fit import StepFit, fit_step
from bondgraph.controllers._transfer_function import Margins, TransferFunction
from bondgraph.controllers._tuning import compare_rules, tune

__all__ = [
    "FOPDT",
    "LQR",
    "MPC",
    "PID",
    "AdaptivePI",
    "Availability",
    "AvailabilityController",
    "BacksteppingController",
    "BlendController",
    "BoundedDesign",
    "BoundedIntegrator",
    "Certificate",
    "Controllability",
    "DelayTolerance",
    "DilutionController",
    "DoseController",
    "Estimates",
    "ExtendedKalmanFilter",
    "FeedTemperatureController",
    "Feedforward",
    "Front",
    "Gains",
    "GradientEstimator",
    "HighGainObserver",
    "InvariantController",
    "LinearizingController",
    "Margins",
    "MassController",
    "MassTracker",
    "MomentObserver",
    "MovingHorizonEstimator",
    "PopulationBalance",
    "Precompensation",
    "ProgressController",
    "Recipe",
    "ScheduledPID",
    "SetpointRamp",
    "SmithPredictor",
    "Stability",
    "StabilityRegion",
    "StepFit",
    "TransferFunction",
    "UltimatePoint",
    "apparent_delay",
    "check_bounded",
    "check_time_varying",
    "compare_rules",
    "delay_tolerance",
    "design_bounded",
    "fit_step",
    "lyapunov_error",
    "precompensate",
    "relay_test",
    "step_test",
    "transfer_function",
    "tune",
]
