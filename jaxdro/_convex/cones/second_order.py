"""The second-order cone ‖v₁‖ ≤ v₀, where v₀ is a vector's head and v₁ its tail.

u∘v = (uᵀv, u₀·v₁ + v₀·u₁), and the eigenvalues are v₀ ± ‖v₁‖ (Alizadeh and Goldfarb, 2003).
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxdro._convex.cones.cone import Cone, Scaling, split_numbers
from jaxdro._core.arrays import join
from jaxdro._numerics.derivatives import safe_divide


def _head(v: Array) -> Array:
    return v[..., :1]


def _tail(v: Array) -> Array:
    return v[..., 1:]


def _dot(u: Array, v: Array) -> Array:
    return jnp.sum(u * v, -1, keepdims=True)


def _length(v: Array) -> Array:
    return jnp.sqrt(_dot(v, v))


def _mirror(v: Array) -> Array:
    return join(_head(v), -_tail(v))


def _hyperbolic_norm(v: Array) -> Array:
    """√(v₀² − ‖v₁‖²). A point that rounding has put on the boundary counts as just inside."""
    radius = _length(_tail(v))
    least = jnp.maximum(_head(v) - radius, jnp.finfo(v.dtype).eps * _head(v))
    return jnp.sqrt(least * (_head(v) + radius))


def _rotate(axis: Array, v: Array) -> Array:
    """The hyperbolic rotation that takes e to `axis`, whose hyperbolic norm is 1.

    For the axis a it is [[a₀, a₁ᵀ], [a₁, I + a₁·a₁ᵀ/(1 + a₀)]]. Its inverse is that of (a₀, −a₁).
    """
    along = _dot(_tail(axis), _tail(v))
    tail = _tail(v) + (_head(v) + along / (1 + _head(axis))) * _tail(axis)
    return join(_head(axis) * _head(v) + along, tail)


def _product(u: Array, v: Array) -> Array:
    return join(_dot(u, v), _head(u) * _tail(v) + _head(v) * _tail(u))


def _divide(u: Array, v: Array, determinant: Array) -> Array:
    """The w with u∘w = v, where the determinant is u₀² − ‖u₁‖²."""
    head = _dot(_mirror(u), v) / determinant
    return join(head, (_tail(v) - head * _tail(u)) / _head(u))


class _NesterovTodd(Scaling):
    """T⁻¹ = stretch·(the rotation to `axis`), which is symmetric. s̃ = z̃ = norm·direction."""

    axis: Array
    stretch: Array
    direction: Array
    norm: Array

    def stiffness(self) -> Array:
        return jnp.ones_like(self.axis)

    def products(self) -> Array:
        return self.norm**2 * _product(self.direction, self.direction)

    def divide(self, v: Array) -> Array:
        return _divide(self.direction, v / self.norm, jnp.ones_like(self.norm))

    def falls(self, d_slack: Array, d_dual: Array) -> tuple[Array, Array]:
        def fall(step: Array) -> Array:
            """Minus the step's least eigenvalue, where s̃ has been turned into e."""
            turned = _rotate(_mirror(self.direction), step / self.norm)
            return jnp.broadcast_to(_length(_tail(turned)) - _head(turned), step.shape)

        return fall(d_slack), fall(d_dual)

    def apply(self, v: Array, transposed: bool = False) -> Array:
        return _rotate(_mirror(self.axis), v) / self.stretch

    def undo(self, v: Array, transposed: bool = False) -> Array:
        return _rotate(self.axis, v) * self.stretch


class SecondOrderCone(Cone):
    """It has at least two rows."""

    def identity(self, like: Array) -> Array:
        return join(jnp.ones_like(_head(like)), jnp.zeros_like(_tail(like)))

    def product(self, u: Array, v: Array) -> Array:
        return _product(u, v)

    def divide(self, u: Array, v: Array) -> Array:
        return _divide(u, v, _dot(_mirror(u), u))

    def least(self, v: Array) -> Array:
        return jnp.broadcast_to(_head(v) - _length(_tail(v)), v.shape)

    def parts(self, v: Array, level: Array) -> tuple[Array, Array]:
        """Each eigenvalue is split. Their difference has a form that does not cancel."""
        radius = _length(_tail(v))
        plus, minus = split_numbers(_head(v) + join(radius, -radius), _head(level))
        plus_head = jnp.mean(plus, -1, keepdims=True)
        minus_head = jnp.mean(minus, -1, keepdims=True)
        tail = safe_divide(_tail(v), plus_head + minus_head)
        return join(plus_head, plus_head * tail), join(minus_head, -minus_head * tail)

    def scaling(self, slack: Array, dual: Array) -> Scaling:
        """Vandenberghe (2010), section 4.2.

        With s and z at hyperbolic norm 1, γ = √((1 + sᵀz)/2), and the axis is (s + (z₀, −z₁))/2γ.
        sᵀz is at least 1 but for rounding.
        """
        slack_norm = _hyperbolic_norm(slack)
        dual_norm = _hyperbolic_norm(dual)
        s = slack / slack_norm
        z = dual / dual_norm
        gamma = jnp.sqrt(jnp.maximum(1 + _dot(s, z), 2) / 2)
        tail = (gamma + _head(z)) * _tail(s) + (gamma + _head(s)) * _tail(z)
        return _NesterovTodd(
            axis=(s + _mirror(z)) / (2 * gamma),
            stretch=jnp.sqrt(slack_norm / dual_norm),
            direction=join(gamma, tail / (_head(s) + _head(z) + 2 * gamma)),
            norm=jnp.sqrt(slack_norm * dual_norm),
        )
