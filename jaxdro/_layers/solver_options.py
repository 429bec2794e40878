"""The `warm`, `tolerance` and `max_steps` of the linear, quadratic and conic layers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32

from jaxdro._convex.solve import Settings, WarmStart
from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import OPEN_FRACTION, Numbers, checked_count, parameter
from jaxdro._core.result import Result


class Options(NamedTuple):
    """None is the default of each."""

    warm: WarmStart | None = None
    tolerance: Scalar | None = None
    max_steps: Int32[Array, ""] | None = None

    def ranks(self) -> list[int]:
        """Those of its leaves, for one problem."""
        numbers = jax.tree.leaves((self.tolerance, self.max_steps))
        return [1] * len(jax.tree.leaves(self.warm)) + [0] * len(numbers)

    def settings(self, polishes: bool = False) -> Settings:
        """For the convex method."""
        return Settings(
            polishes=polishes, warm=self.warm, tolerance=self.tolerance, max_steps=self.max_steps
        )

    def is_valid(self) -> Array | bool:
        """Whether traced numbers are in range."""
        is_valid = self.tolerance is None or OPEN_FRACTION.holds(self.tolerance)
        return is_valid & (self.max_steps is None or self.max_steps > 0)


def checked_options(tolerance: Numbers | None, max_steps: int | Array | None) -> Options:
    """Without a warm start."""
    return Options(tolerance=_checked_tolerance(tolerance), max_steps=_checked_steps(max_steps))


def _checked_tolerance(tolerance: Numbers | None) -> Any:
    """A relative error."""
    if tolerance is None:
        return None
    number = parameter("tolerance", tolerance, OPEN_FRACTION)
    if number.ndim:
        raise ValueError(f"`tolerance` has shape {number.shape}, expected a number.")
    return number


def _checked_steps(max_steps: int | Array | None) -> Any:
    """A number that may be traced, so that changing it compiles nothing."""
    if max_steps is None:
        return None
    if not isinstance(max_steps, jax.core.Tracer):
        return np.asarray(min(checked_count("max_steps", max_steps), 2**31 - 1), np.int32)
    if max_steps.ndim or not jnp.issubdtype(max_steps.dtype, jnp.integer):
        raise TypeError(f"`max_steps` must be one integer, got {max_steps.aval.str_short()}.")
    return max_steps.astype(jnp.int32)


def require_earlier(
    warm: object, kind: type[Result], sizes: Mapping[str, int], batch: tuple[int, ...]
) -> None:
    """Raise unless `warm` is None, or a result with fields of these sizes that fits the batch."""
    if warm is None:
        return
    if not isinstance(warm, kind):
        raise TypeError(f"`warm` must be an earlier {kind.__name__}, got {type(warm).__name__}.")
    for name, size in sizes.items():
        shape = jnp.shape(getattr(warm, name))
        expected = (*batch, size)
        pairs = zip(reversed(shape[:-1]), reversed(batch), strict=False)
        fits = len(shape) <= len(expected) and all(own in (1, length) for own, length in pairs)
        if not fits or shape[-1:] != (size,):
            raise ValueError(f"`warm.{name}` has shape {shape}, expected {expected}.")


def warm_start(earlier: Result, x: Array, multipliers: Array) -> WarmStart:
    """With NaN for a member that failed, and with no derivative."""
    x = jnp.where(earlier.success[..., None], x, jnp.nan)
    return jax.lax.stop_gradient(WarmStart(x, multipliers))
