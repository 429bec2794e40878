import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxdro._core.status import Status
from jaxdro._numerics.convex.interior_point import solve_program
from jaxdro._numerics.convex.optimality import examine, proves_descent, proves_infeasible
from jaxdro._numerics.convex.program import Point
from jaxdro._numerics.convex.quadratic import inequality_form
from jaxdro._numerics.convex.scales import measure


def standard_form(q, W, h):
    none = jnp.zeros((0, len(q))), jnp.zeros(0)
    return inequality_form(jnp.array(q), None, none, (jnp.array(W), h), (jnp.zeros(len(q)), None))


def test_warm_starts_and_the_optimum_itself(rng):
    q, W = rng.random(30) + 0.1, rng.normal(size=(12, 30))
    h = W @ rng.random(30)

    @jax.jit
    def solve(h, eps, warm):
        return solve_program(standard_form(q, W, h), eps, warm=warm)

    ignored = Point(*(jnp.full(size, jnp.nan, float) for size in (30, 12, 30, 30)))
    cold = solve(h, np.float64(1e-5), ignored)
    warm = solve(h * 1.001, np.float64(1e-5), cold.point)
    exact = solve(h, np.float64(0), cold.point)
    assert cold.status == warm.status == exact.status == Status.SUCCESS
    assert warm.steps <= 0.6 * cold.steps
    assert abs(q @ exact.point.x - linprog(q, A_eq=W, b_eq=h).fun) <= exact.verdict.gap <= 1e-8


@pytest.mark.parametrize("idle", [10, 1e16])
def test_the_check_sees_a_slight_error_beside_any_idle_number(idle):
    """min y₀ + 2y₁ with y₀ + y₁ − y₂ = 3 and y₀ + y₃ = idle."""
    program = standard_form([1.0, 2, 0, 0], [[1.0, 1, -1, 0], [1, 0, 0, 1]], jnp.array([3, idle]))
    scales = measure(program)

    def optimal(x, eq, dual):
        point = Point(*(jnp.array(part, float) for part in (x, eq, x, dual)))
        return examine(program, scales, point, program.at(point), jnp.zeros(())).verdict.optimal

    assert optimal([3, 0, 0, idle - 3], [1, 0], [0, 1, 1, 0])
    assert not optimal([3 - 1e-6, 0, 0, idle - 3], [1, 0], [0, 1, 1, 0])
    assert not optimal([3, 0, 0, idle - 3], [1, 0], [0, 1 + 1e-6, 1, 0])
    assert not optimal([3 - 1e-6, 1e-6, 0, idle - 3], [1, 0], [0, 1, 1, 0])


def test_a_certificate_needs_both_its_equations_and_its_margin():
    def farkas(h, multipliers):
        program = standard_form([0.0, 0], [[1.0, 1]], jnp.array([h]))
        local = program.evaluate(jnp.zeros(2), jnp.zeros(1))
        return proves_infeasible(
            program, measure(program), jnp.zeros(2), local, jnp.array(multipliers)
        )

    assert farkas(-1.0, [1, 1, -1.0])
    assert not farkas(0.0, [1, 1, -1.0])
    assert not farkas(-1.0, [1, 1 + 1e-6, -1.0])

    def descent(q, ray):
        program = standard_form(q, [[1.0, -1]], jnp.ones(1))
        local = program.evaluate(jnp.zeros(2), jnp.zeros(1))
        return proves_descent(program, measure(program), jnp.zeros(2), local, jnp.array(ray))

    assert descent([1.0, -2], [1.0, 1])
    assert not descent([1.0, -1], [1.0, 1])
    assert not descent([1.0, -2], [1.0, 1 + 1e-6])
    assert not descent([-1.0, 2], [-1.0, -1])


def test_huge_multipliers_of_a_repeated_row_hide_no_residual():
    """y₀ − y₁ = 0 twice, and y₀ = 1. Their noise leaves the margin 1 and as large a residual."""
    program = standard_form([0.0, 0], [[1.0, -1], [1, -1], [1, 0]], jnp.array([0, 0, 1.0]))
    local, scales = program.evaluate(jnp.zeros(2), jnp.zeros(3)), measure(program)
    tiny = scales._replace(size=scales.size * jnp.array([1, 1, 1e-9, 1e-9, 1]))
    assert not proves_infeasible(
        program, tiny, jnp.zeros(2), local, jnp.array([0, 0, 1e15, -1e15, 1])
    )
