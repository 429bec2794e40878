"""`recourse` as a layer that holds the data which the network does not supply."""

from collections.abc import Sequence

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdro._core.checks import (
    FINITE,
    FINITE_NONNEGATIVE,
    POSITIVE,
    Leaf,
    Numbers,
    parameter,
    real_array,
)
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.program_data import Bounds, checked_bounds, checked_ranges, checked_senses
from jaxdro._layers.recourse import BarrierSolution, recourse
from jaxdro.nn._module import Choices, Module
from jaxdro.nn._settings import Fixed, Schedule, Setting, current


def _fixed_if_given(name: str, value: Numbers | None) -> Fixed | None:
    return None if value is None else Fixed(name, parameter(name, value, FINITE))


class Recourse(Module):
    """The smoothed solution of min qᵀy + ½yᵀQy subject to Wy = h and y ≥ 0.

    Each of q and h is given either here, and then stays fixed, or in every call.

    Args:
        W: The constraint matrix. It, `quadratic`, `senses`, `ranges` and `bounds` are as for
            `jd.recourse`, and stay fixed.
        eps: The barrier weight: a number or a schedule.
        mu: The Tikhonov weight, likewise.
        learn: "eps", "mu" or both, to train them. They stay positive.

    >>> layer = jd.nn.Recourse([[1.0, 1.0]], h=[1.0], eps=0.1)
    >>> print(f"{layer([0.0, 1.0])[0]:.4f}")
    0.9099
    """

    _W: Fixed
    _q: Fixed | None
    _h: Fixed | None
    _quadratic: Fixed | None
    _eps: Setting
    _mu: Setting
    # Last, and without leaves when not given, so that saved modules keep their format.
    _ranges: Fixed | None
    _bounds: tuple[Fixed | None, Fixed | None] | None
    _senses: str | None = eqx.field(static=True)

    def __init__(
        self,
        W: Numbers,
        *,
        q: Numbers | None = None,
        h: Numbers | None = None,
        eps: Numbers | Schedule,
        mu: Numbers | Schedule = 0.0,
        quadratic: Numbers | None = None,
        senses: Sequence[str] | None = None,
        ranges: Numbers | None = None,
        bounds: Bounds | None = None,
        learn: str | Sequence[str] = (),
    ) -> None:
        if q is not None and h is not None:
            raise ValueError("`q` and `h` are both given, which leaves the layer no input.")
        choices = Choices({"eps": POSITIVE, "mu": FINITE_NONNEGATIVE}, learn)
        self._eps = choices.setting("eps", eps)
        self._mu = choices.setting("mu", mu)
        self._W = Fixed("W", parameter("W", W, FINITE))
        self._q = _fixed_if_given("q", q)
        self._h = _fixed_if_given("h", h)
        self._quadratic = _fixed_if_given("quadratic", quadratic)
        if len(self._W.shape) < 2:
            raise ValueError(f"`W` has shape {self._W.shape}, expected (..., m, n).")
        rows, columns = self._W.shape[-2:]
        self._senses = None if senses is None else checked_senses("senses", senses, rows)
        widths = checked_ranges("ranges", ranges, rows)
        self._ranges = None if widths is None else Fixed("ranges", widths)
        self._bounds = None
        if bounds is not None:
            checked_bounds("bounds", bounds, columns)
            lower, upper = (
                None if side is None else Fixed("bounds", parameter("bounds", side))
                for side in bounds
            )
            self._bounds = lower, upper

    @property
    def eps(self) -> Leaf:
        """The barrier weight as it is now."""
        return self._eps.value()

    @property
    def mu(self) -> Leaf:
        """The Tikhonov weight as it is now."""
        return self._mu.value()

    def solve(self, q: Numbers | None = None, h: Numbers | None = None) -> BarrierSolution:
        """The whole result, with its value, multipliers and status, in the dtype of the input."""
        given = {}
        for name, value, held in (("q", q, self._q), ("h", h, self._h)):
            if value is None and held is None:
                raise TypeError(f"`{name}` is missing. Give it to the layer or to the call.")
            if value is not None and held is not None:
                raise TypeError(f"`{name}` was given both to the layer and to the call.")
            if value is not None:
                given[name] = real_array(name, value)
        dtype = result_dtype(*given.values())
        data = current({"q": self._q, "W": self._W, "h": self._h}) | given
        data = cast_floats(data, working_dtype(dtype))
        data |= current(
            {"quadratic": self._quadratic, "ranges": self._ranges, "bounds": self._bounds}
        )
        solution = recourse(**data, eps=self.eps, mu=self.mu, senses=self._senses)
        return cast_floats(solution, dtype)

    def __call__(
        self, q: Numbers | None = None, h: Numbers | None = None, *, key: PRNGKeyArray | None = None
    ) -> Float[Array, "... n"]:
        """y, or NaN where `solve` reports no success. `key` is there for `eqx.nn.Sequential`."""
        solution = self.solve(q, h)
        return nan_unless_success(solution.y, solution.success[..., None])
