"""What a filter may demand of an experiment."""

from enum import Enum

#: The most variables whose covariance matrix the Kalman filter forms.
LARGEST_LINEAR = 4096


class Need(Enum):
    """A filter is refused before the run if one is not met. The texts go into that message."""

    MODEL = "a model to forecast with ('hpcpf run')"
    RERUN = "a model to run again ('hpcpf run'), since it has filter.rerun"
    CYCLES = "earlier analyses to smooth ('hpcpf run'), since it has a filter.lag"
    MODEL_ERROR = "a model with additive Gaussian error (a [model_error] table in 'hpcpf run')"
    WHITE_ERROR = 'a transition density that factorises over the grid (model_error.kind = "white")'
    LINEAR_MODEL = f"a linear model of at most {LARGEST_LINEAR:,} variables"
    ADJOINT = "a model with `tangent` and `adjoint` steps"
    NO_MODEL_ERROR = 'a deterministic model (model_error.kind = "none")'
    INDEPENDENT_ERRORS = "independent observation errors (no observations.error_length)"
    LINEAR_OPERATOR = 'a linear observation operator (observations.operator = "identity")'
    GAUSSIAN_ERRORS = "Gaussian observation errors (see observations.error_kind), with no limit"
    POINTWISE_OPERATOR = "an operator of the value at each observation (`apply`, not `predict`)"
    TWO_PARTICLES = "at least two particles (ensemble.size)"
    RECTANGLE = "all variables on one rectangular or curvilinear grid"
    WHOLE_STATE = "a state with neither land nor auxiliary variables"
    LEVELS = "a variable with levels, since it has a filter.vertical_radius"
