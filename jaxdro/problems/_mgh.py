"""Twenty least-squares problems of Moré, Garbow and Hillstrom (1981), in their original form."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdro._core.arrays import Vector
from jaxdro._core.checks import Numbers
from jaxdro._models.sets.moments import Moments

_MEYER = [
    34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744,
    8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872,
]  # fmt: skip
_OSBORNE = [
    844, 908, 932, 936, 925, 908, 881, 850, 818, 784, 751, 718, 685, 658, 628, 603, 580,
    558, 538, 522, 506, 490, 478, 467, 457, 448, 438, 431, 424, 420, 414, 411, 406,
]  # fmt: skip


def _count(x: Vector, first: int, last: int) -> Vector:
    return jnp.arange(first, last + 1, dtype=x.dtype)


def _rosenbrock(x: Vector) -> Vector:
    a, b = x.reshape(-1, 2).T
    return jnp.append(10 * (b - a**2), 1 - a)


def _powell_badly_scaled(x: Vector) -> Vector:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.sum(jnp.exp(-x)) - 1.0001])


def _brown_badly_scaled(x: Vector) -> Vector:
    return jnp.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def _jennrich_sampson(x: Vector) -> Vector:
    i = _count(x, 1, 10)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


def _helical_valley(x: Vector) -> Vector:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.stack([10 * (x[2] - 10 * turns), 10 * (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]])


def _meyer(x: Vector) -> Vector:
    return x[0] * jnp.exp(x[1] / (45 + 5 * _count(x, 1, 16) + x[2])) - jnp.array(_MEYER, x.dtype)


def _gulf(x: Vector) -> Vector:
    t = _count(x, 1, 99) / 100
    y = 25 + (-50 * jnp.log(t)) ** (2 / 3)
    return jnp.exp(-jnp.exp(x[2] * jnp.log(jnp.abs(y - x[1]))) / x[0]) - t


def _powell_singular(x: Vector) -> Vector:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _wood(x: Vector) -> Vector:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return jnp.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def _osborne(x: Vector) -> Vector:
    t = 10 * _count(x, 0, 32)
    fitted = x[0] + x[1] * jnp.exp(-t * x[3]) + x[2] * jnp.exp(-t * x[4])
    return jnp.array(_OSBORNE, x.dtype) / 1000 - fitted


def _watson(x: Vector) -> Vector:
    powers = jnp.vander(_count(x, 1, 29) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (_count(x, 1, len(x) - 1) * x[1:])
    return jnp.append(slope - (powers @ x) ** 2 - 1, jnp.stack([x[0], x[1] - x[0] ** 2 - 1]))


def _variably_dimensioned(x: Vector) -> Vector:
    total = _count(x, 1, len(x)) @ (x - 1)
    return jnp.append(x - 1, jnp.stack([total, total**2]))


def _brown_almost_linear(x: Vector) -> Vector:
    return jnp.append(x[:-1] + jnp.sum(x) - (len(x) + 1), jnp.prod(x) - 1)


def _broyden_tridiagonal(x: Vector) -> Vector:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def _broyden_banded(x: Vector) -> Vector:
    band = sum(jnp.eye(len(x), k=k, dtype=x.dtype) for k in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def _linear_rank_one(x: Vector) -> Vector:
    return _count(x, 1, 20) * (_count(x, 1, len(x)) @ x) - 1


def _linear_rank_one_with_zeros(x: Vector) -> Vector:
    return jnp.pad(_count(x, 1, 18), 1) * (_count(x, 2, len(x) - 1) @ x[1:-1]) - 1


def _chebyquad(x: Vector) -> Vector:
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    for _ in range(len(x) - 1):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else -1 / (i**2 - 1) for i in range(1, len(x) + 1)]
    return jnp.mean(jnp.stack(polynomials[1:]), 1) - jnp.array(integrals, x.dtype)


_PROBLEMS: dict[str, tuple[Callable[[Vector], Vector], Numbers]] = {
    "mgh01": (_rosenbrock, [-1.2, 1]),
    "mgh03": (_powell_badly_scaled, [0, 1]),
    "mgh04": (_brown_badly_scaled, [1, 1]),
    "mgh06": (_jennrich_sampson, [0.3, 0.4]),
    "mgh07": (_helical_valley, [-1, 0, 0]),
    "mgh10": (_meyer, [0.02, 4000, 250]),
    "mgh11": (_gulf, [5, 2.5, 0.15]),
    "mgh13": (_powell_singular, [3, -1, 0, 1]),
    "mgh14": (_wood, [-3, -1, -3, -1]),
    "mgh17": (_osborne, [0.5, 1.5, -1, 0.01, 0.02]),
    "mgh20": (_watson, [0] * 6),
    "mgh21": (_rosenbrock, [-1.2, 1] * 10),
    "mgh22": (_powell_singular, [3, -1, 0, 1] * 5),
    "mgh25": (_variably_dimensioned, 1 - np.arange(1, 11) / 10),
    "mgh27": (_brown_almost_linear, [0.5] * 10),
    "mgh30": (_broyden_tridiagonal, [-1] * 10),
    "mgh31": (_broyden_banded, [-1] * 10),
    "mgh33": (_linear_rank_one, [1] * 10),
    "mgh34": (_linear_rank_one_with_zeros, [1] * 10),
    "mgh35": (_chebyquad, np.arange(1, 11) / 11),
}

MGH_NAMES = tuple(_PROBLEMS)
"""The names that `mgh` knows: the twenty problems of Milz and Ulbrich."""


@dataclasses.dataclass(frozen=True, eq=False)
class LeastSquares:
    """f(x) = ½‖residuals(x)‖², whose design x is realised with an error xi.

    Attributes:
        name: Its number in the collection.
        residuals: r(x).
        x0: The collection's starting point.
    """

    name: str
    residuals: Callable[[Vector], Vector] = dataclasses.field(repr=False)
    x0: np.ndarray

    def objective(self, x: Vector, xi: Vector | float = 0.0) -> Float[Array, ""]:
        """f(x + xi)."""
        return jnp.sum(self.residuals(jnp.asarray(x) + xi) ** 2) / 2

    def uncertainty(self, eps: Numbers) -> Moments:
        """Milz and Ulbrich's (7.2): ‖mean‖ ≤ eps and 0 ⪯ cov ⪯ eps·I."""
        return Moments(np.zeros(len(self.x0)), mean_radius=eps, cov_upper=eps)


@functools.cache
def mgh(name: str) -> LeastSquares:
    """One of the problems in `MGH_NAMES`.

    >>> rosenbrock = jd.problems.mgh("mgh01")
    >>> print(f"{rosenbrock.objective(rosenbrock.x0):.1f}")
    12.1
    """
    if name not in _PROBLEMS:
        raise ValueError(f"`name` must be one of {', '.join(MGH_NAMES)}, got {name!r}.")
    residuals, x0 = _PROBLEMS[name]
    start = np.array(x0, float)
    start.flags.writeable = False
    return LeastSquares(name, residuals, start)
