"""Derivatives of the joint program's solution, from its Lagrangian and its last Newton system."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxdro._core.arrays import Scalar
from jaxdro._core.result import Result
from jaxdro._core.status import Status, first_status
from jaxdro._layers.primitive import Primitive, Tangents
from jaxdro._numerics.derivatives import push, with_slope_of
from jaxdro._numerics.interior_point.program import Point
from jaxdro._solvers.two_stage.joint import JointProgram

Build = Callable[[], JointProgram]
"""A pytree of all that may be differentiated, which makes the program when it is called."""


class Saddle(Result):
    """A primal-dual solution, and the program's value."""

    point: Point
    value: Scalar


class _Solved(eqx.Module):
    build: Build
    found: Saddle


def _danskin(problem: _Solved, result: Saddle, _: None, tangent: _Solved) -> Tangents:
    return {"value": push(lambda moved: moved.build().lagrangian(result.point), problem, tangent)}


def _implicit(problem: _Solved, result: Saddle, _: None, tangent: _Solved) -> Tangents:
    program, point = problem.build(), result.point
    drift = push(lambda moved: moved.build().examine(point).residuals, problem, tangent)
    factors = program.factor(point, program.examine(point), in_loop=False)
    still = jax.tree.map(jnp.zeros_like, point.slack)
    return {"point": program.direction(point, factors, drift, still, refine=True)}


_follow: Primitive[_Solved, Saddle] = Primitive(
    lambda problem: (problem.found, None), implicit=_implicit, danskin=_danskin
)


def follow_saddle(build: Build, point: Point, success: Bool[Array, ""]) -> Saddle:
    """The point with its derivatives, and a value that has only derivatives to offer."""
    status = first_status((success, Status.SUCCESS), otherwise=Status.INVALID_INPUT)
    found = lax.stop_gradient(Saddle(status, jnp.int32(0), point, 0 * point.slack.x[0]))
    return with_slope_of(found, _follow(_Solved(build, found)))
