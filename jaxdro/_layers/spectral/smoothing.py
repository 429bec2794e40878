"""The smoothing parameters of the two spectral layers."""

from jaxdro._core.checks import POSITIVE, Numbers, Parameter, parameter
from jaxdro._core.result import Readable


class Smoothing(Readable):
    """How much `trust_region` and `worst_case_covariance` are smoothed.

    Each parameter is greater than 0, and may be traced, batched and differentiated. Wherever a
    smoothing is expected, a number t means `Smoothing(t, t², t)`.

    Attributes:
        tau: The width of the softplus that replaces max(λ, 0) in the covariance problem.
        nu: The weight of the reciprocal barrier on the trust region's multiplier.
        eta: The width of the soft minimum that replaces the Hessian's least eigenvalue.

    >>> jd.Smoothing(0.1, 0.01, 0.1)
    Smoothing(tau=0.1, nu=0.01, eta=0.1)
    """

    tau: Parameter
    nu: Parameter
    eta: Parameter

    def __init__(self, tau: Numbers, nu: Numbers, eta: Numbers) -> None:
        self.tau = parameter("tau", tau, POSITIVE)
        self.nu = parameter("nu", nu, POSITIVE)
        self.eta = parameter("eta", eta, POSITIVE)


def as_smoothing(smoothing: Smoothing | Numbers | None) -> Smoothing | None:
    """The checked `smoothing` argument of a layer."""
    if smoothing is None or isinstance(smoothing, Smoothing):
        return smoothing
    width = parameter("smoothing", smoothing)
    POSITIVE._replace(description="None, or finite and greater than 0").require("smoothing", width)
    # Half precision cannot hold the square.
    width = width.astype("float32") if width.dtype.itemsize < 4 else width
    return Smoothing(width, width**2, width)
