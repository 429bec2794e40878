"""Worst cases over the Wasserstein ball, against closed forms and CVXPY."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from tests.support.balls import assert_attains, in_box, worst_concave, worst_maximum
from tests.support.checks import central_differences

INF = np.inf
DUAL = {1: INF, 2: 2, INF: 1}
TOLERANCES = {np.float64: 1e-6, np.float32: 5e-4}
_RNG = np.random.default_rng(1)
X, W, A = _RNG.normal(size=(12, 4)), _RNG.normal(size=4), _RNG.normal(size=(3, 4))
SIGNS, CLASSES = _RNG.choice([-1, 1], 12), _RNG.integers(0, 3, 12)
TARGETS, MARGINS = X @ W + 0.3 * _RNG.normal(size=12), SIGNS * (X @ W)


@eqx.filter_jit
def solve(f, ball, x):
    """The value and the distribution from one search, which `robustify` would compile twice."""
    ball = jax.tree.map(lambda a: a.astype(x.dtype) if eqx.is_inexact_array(a) else a, ball)
    models = ball.expand(lambda xi: f(x, xi)[None])
    return ball.worst(jax.tree.map(lambda a: a[0], models))


def margin(w, row):
    return row[1] * (w @ row[0])


def residual(w, row):
    return w @ row[0] - row[1]


def cross_entropy(_, row):
    return -jax.nn.log_softmax(jnp.asarray(A, row[0].dtype) @ row[0])[row[1]]


def size(norm):
    return 0.3 * np.linalg.norm(W, DUAL[norm])


LOGISTIC = np.logaddexp(0, -MARGINS).mean()
CLOSED_FORMS = {
    "linear, order 1": (jnp.dot, X, 1, 1, (X @ W).mean() + size(1)),
    "linear, order inf": (jnp.dot, X, INF, INF, (X @ W).mean() + size(INF)),
    "logistic": (lambda *a: jax.nn.softplus(-margin(*a)), (X, SIGNS), 1, 2, LOGISTIC + size(2)),
    "logistic, order inf": (
        lambda *a: jax.nn.softplus(-margin(*a)), (X, SIGNS), INF, INF,
        np.logaddexp(0, size(INF) - MARGINS).mean(),
    ),
    "hinge": (
        lambda *a: jnp.maximum(0, 1 - margin(*a)), (X, SIGNS), 1, INF,
        np.maximum(0, 1 - MARGINS).mean() + size(INF),
    ),
    "squares": (
        lambda *a: residual(*a) ** 2, (X, TARGETS), 2, 1,
        (np.sqrt(np.mean((X @ W - TARGETS) ** 2)) + size(1)) ** 2,
    ),
    "squares, hard case": (lambda *a: residual(*a) ** 2, (X, X @ W), 2, 2, size(2) ** 2),
    "classes": (
        cross_entropy, (X, CLASSES), 1, 2,
        np.mean(np.log(np.exp(X @ A.T).sum(1)) - np.sum(X * A[CLASSES], 1))
        + 0.3 * np.linalg.norm(A[:, None] - A, axis=2).max(),
    ),
}  # fmt: skip


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name, dtype):
    f, points, order, norm, expected = CLOSED_FORMS[name]
    labelled = isinstance(points, tuple)
    moves = (True, False) if labelled else None
    ball = jd.WassersteinBall(points, 0.3, order=order, norm=norm, moves=moves)
    value, worst = solve(f, ball, W.astype(dtype))
    assert value.dtype == dtype
    assert float(value) == pytest.approx(expected, rel=TOLERANCES[dtype])
    assert worst.value_is_lower_bound == name.startswith(("logistic", "classes"))
    if labelled:
        np.testing.assert_allclose(worst.points[1], points[1][np.asarray(worst.origins)], 1e-6)
    losses = jax.vmap(f, (None, 0))(W, worst.points)
    assert_attains(
        losses, worst, value, X, np.full(12, 1 / 12), 0.3, order, norm, TOLERANCES[dtype]
    )


def by_probability(w, row):
    p = jax.nn.sigmoid(w @ row[0])
    return -(1 + row[1]) / 2 * jnp.log(p) - (1 - row[1]) / 2 * jnp.log(1 - p)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(
    ("f", "longest"), [(by_probability, 2), (lambda *a: jnp.log(1 + jnp.exp(-margin(*a))), 15)]
)
def test_a_logistic_loss_that_overflows_far_away_is_not_unbounded(f, longest, dtype, rng):
    signs, lengths = np.where(X @ W > 0, 1, -1).astype(np.int8), longest * rng.random((40, 1))
    ws = lengths * (W / np.linalg.norm(W) + rng.normal(0, 0.05, (40, 4)))
    ball = jd.WassersteinBall((X, signs), 0.3, order=1)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(jd.robustify(f, ball))))(ws.astype(dtype))

    def formula(w):
        return jnp.logaddexp(0, -signs * (X @ w)).mean() + 0.3 * jnp.linalg.norm(w)

    np.testing.assert_allclose(values, jax.vmap(formula)(ws), TOLERANCES[dtype])
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(formula))(ws), atol=TOLERANCES[dtype])


def test_the_gradient_on_the_tip_of_a_concave_cone():
    """The first point reaches w. The others share the rest of the budget, which w changes."""
    points = np.array([[0.05, 0], [1, 0], [0, 2]])

    def formula(w):
        near, *far = jnp.linalg.norm(points - w, axis=1)
        return (2 * jnp.sqrt((3 * 0.5**2 - near**2) / 2) - sum(far)) / 3

    robust = jd.robustify(lambda w, xi: -jnp.linalg.norm(xi - w), jd.WassersteinBall(points, 0.5))
    found, expected = (
        np.append(*jax.jit(jax.value_and_grad(f))(np.zeros(2))) for f in (robust, formula)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)


def greatest(x, xi):
    return jnp.max(x[:, 1:] @ xi + x[:, 0])


def smooth_concave(x, xi):
    return -jax.nn.logsumexp(x[:, 1:] @ xi + x[:, 0]) - 0.1 * xi @ xi


def ridged(x, xi):
    return jnp.min(x[:, 1:] @ xi + x[:, 0]) - 0.3 * jnp.abs(xi).sum()


CONCAVE = {
    smooth_concave: lambda x, z: -cp.log_sum_exp(x[:, 1:] @ z + x[:, 0]) - 0.1 * cp.sum_squares(z),
    ridged: lambda x, z: cp.min(x[:, 1:] @ z + x[:, 0]) - 0.3 * cp.norm1(z),
}


def draw_support(rng, kind, points):
    if kind == "box":
        lower, upper = points.min(0) - rng.random(3), points.max(0) + rng.random(3)
        lower[rng.random(3) < 0.3], upper[rng.random(3) < 0.3] = -INF, INF
        return jd.Box(lower, upper), in_box(lower, upper)
    if kind == "ball":
        radius = np.linalg.norm(points, axis=1).max() + 0.1
        return jd.Ellipsoid(np.zeros(3), radius), lambda mass, xi: [cp.norm(xi) <= mass * radius]
    if kind == "polyhedron":
        G = np.vstack([np.eye(3), -np.ones(3), rng.normal(size=(2, 3))])
        h = (points @ G.T).max(0) + 0.1
        return jd.Polyhedron(G, h), lambda mass, xi: [G @ xi <= mass * h]
    return None, None


@pytest.mark.parametrize(
    ("f", "order", "norm", "kind", "dtype"),
    [
        *((greatest, order, norm, "box", np.float64) for order in DUAL for norm in DUAL),
        (greatest, 1, 2, None, np.float32),
        (greatest, 2, INF, "box", np.float32),
        (greatest, 1, 2, "ball", np.float64),
        (greatest, 2, 1, "polyhedron", np.float64),
        (smooth_concave, 1, 2, None, np.float64),
        (smooth_concave, 2, 2, "box", np.float32),
        (smooth_concave, INF, 1, None, np.float64),
        (ridged, 1, 1, None, np.float64),
        (ridged, INF, 2, "box", np.float32),
    ],
)
def test_random_problems_agree_with_cvxpy(f, order, norm, kind, dtype, rng):
    for _ in range(4):
        points, x, weights = (
            rng.normal(size=(5, 3)),
            rng.normal(size=(3, 4)),
            rng.dirichlet([2] * 5),
        )
        (support, inside), radius = draw_support(rng, kind, points), 10 ** rng.uniform(-1.5, 0.5)
        of_ball = points, weights, radius, order, norm
        if f is greatest:
            expected = worst_maximum(x[:, 1:], x[:, 0], *of_ball, inside)
        else:
            expected = worst_concave(lambda z, x=x: CONCAVE[f](x, z), *of_ball, inside)
        ball = jd.WassersteinBall(
            points, radius, order=order, norm=norm, support=support, weights=weights
        )
        value, worst = solve(f, ball, x.astype(dtype))
        tolerance = TOLERANCES[dtype]
        assert float(value) == pytest.approx(expected, rel=tolerance, abs=tolerance)
        assert worst.value_is_lower_bound == (f is not greatest)
        losses = jax.vmap(f, (None, 0))(x, worst.points)
        assert_attains(losses, worst, value, *of_ball, tolerance)
        for xi in np.asarray(worst.points, float) if inside else ():
            assert all(np.max(row.violation()) < tolerance for row in inside(1, cp.Constant(xi)))


@pytest.mark.parametrize("smoothing", [1e-1, 1e-4])
def test_smoothing_a_hard_case_adds_no_more_than_was_asked(smoothing):
    ball = jd.WassersteinBall(np.zeros((3, 2)), 0.3)
    smoothed = jd.robustify(lambda x, xi: xi @ (x * xi), ball, smoothing=smoothing)
    assert 0 < smoothed(np.array([2.0, -1.0])) - 2 * 0.3**2 <= smoothing


def test_quadratics_that_differ_by_point_agree_with_the_dual(rng):
    hessians, weights = rng.normal(size=(12, 4, 4)), np.append(0, rng.dirichlet([2] * 11))
    hessians += hessians.mT
    hessians[0] *= 100
    ball = jd.WassersteinBall(
        {"x": X, "H": hessians}, 0.5, weights=weights, moves={"x": True, "H": False}
    )
    value, worst = solve(lambda w, row: row["x"] @ row["H"] @ row["x"] / 2 + w @ row["x"], ball, W)
    price, slopes = cp.Variable(), np.einsum("nij,nj->ni", hessians, X) + W
    rises = [
        cp.matrix_frac(g, price * np.eye(4) - H)
        for g, H in zip(slopes[1:], hessians[1:], strict=True)
    ]
    rise = cp.Problem(cp.Minimize(price * 0.25 + weights[1:] @ cp.hstack(rises))).solve(cp.CLARABEL)
    assert float(value) == pytest.approx(
        weights @ np.sum(X * (slopes + W), 1) / 2 + rise / 2, rel=1e-6
    )
    assert not worst.value_is_lower_bound


@pytest.mark.parametrize(
    ("f", "order"),
    [
        (lambda w, xi: (w @ xi) ** 2, 1),
        (lambda w, xi: xi[0] ** 2 - 9 * xi[1] ** 2 + w @ xi, 1),
        (lambda w, xi: jnp.exp(w @ xi), 2),
    ],
)
def test_an_infinite_worst_case_needs_a_radius(f, order):
    def value(w, radius):
        return jd.robustify(f, jd.WassersteinBall(X, radius, order=order))(w)

    both = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))
    values, slopes = both(W, jnp.array([0.1, 0, -1]))
    np.testing.assert_allclose(values, [INF, np.mean([f(W, xi) for xi in X]), np.nan])
    assert np.isnan(slopes[0]).all()
    assert np.isfinite(slopes[1]).all()


def test_a_function_that_is_not_convex_is_not_called_exact():
    value, worst = solve(
        lambda w, xi: w[0] * jnp.abs(xi[0]) + jnp.abs(xi[1]),
        jd.WassersteinBall(X, 0.3),
        -np.ones(1),
    )
    assert worst.value_is_lower_bound
    assert value > np.mean(np.abs(X[:, 1]) - np.abs(X[:, 0])) + 0.3


@pytest.mark.parametrize(
    ("f", "options", "smoothing"),
    [
        (smooth_concave, {"order": 1}, None),
        (greatest, {"order": 1, "norm": 1}, 0.1),
        (lambda x, xi: jnp.sum(x[:, 0] * (x[:, 1:] @ xi + 1) ** 2), {}, None),
    ],
)
def test_two_derivatives_in_everything(f, options, smoothing, rng):
    def value(z):
        x, points, weights = z[:12].reshape(3, 4), z[12:21].reshape(3, 3), z[21:24]
        support = jd.Box(z[25], INF) if options else None
        ball = jd.WassersteinBall(points, z[24], weights=weights, support=support, **options)
        return jd.robustify(f, ball, smoothing=smoothing)(x)

    def slope(z):
        both = jax.value_and_grad(value)(z)
        return both[1], both

    z = np.concatenate([rng.normal(size=12), rng.uniform(0, 1, 9), [1, 2, 3, 0.8, -0.1]])
    derivatives = jax.jit(jax.jacfwd(slope, has_aux=True))
    hessian, (_, gradient) = derivatives(z)
    differences = central_differences(lambda z: np.append(*derivatives(z)[1]), z, 1e-5)
    np.testing.assert_allclose(gradient, differences[0], atol=1e-5)
    np.testing.assert_allclose(hessian, differences[1:], atol=2e-3, rtol=2e-3)


def test_an_array_of_kinked_functions_on_a_tuple_of_lists():
    ball = jd.WassersteinBall(([1.0, 2.0, 3.0], [-4.0, 5.0, 6.0]), 0.1)
    robust = jd.robustify(lambda w, row: jnp.abs(w * jnp.stack(row)), ball)
    np.testing.assert_allclose(robust([1.0, -2.0]), [2.1, 10.2], 1e-6)


def test_each_entry_of_an_array_has_its_own_worst_case_in_any_units():
    ball = jd.WassersteinBall(1e6 * X, 3e5, norm=1)
    robust = jd.robustify(lambda scale, xi: scale * A @ xi, ball)
    np.testing.assert_allclose(
        robust(1e-12), 1e-6 * (X.mean(0) @ A.T + 0.3 * np.abs(A).max(1)), 1e-6
    )
    assert robust.worst_case(1e-12).points.shape == (3, 12, 4)


@pytest.mark.filterwarnings("error")
def test_integers_stay_put_and_marking_them_gives_a_warning():
    def ball(moves):
        points = np.array([1, 2]), np.array([0.0, 0.0])
        return jd.WassersteinBall(points, 0.5, order=INF, norm=INF, moves=moves)

    with pytest.warns(UserWarning, match="Convert it to floats") as caught:
        marked = ball((True, True))
    assert caught[0].filename == __file__
    for same in marked, ball(None), ball(True), ball((False, True)):
        assert jd.robustify(lambda x, row: x * row[0] + row[1], same)(1.0) == pytest.approx(2.0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jd.WassersteinBall(X, -1), ValueError, "`radius`"),
        (lambda: jd.WassersteinBall(X, 1, order=3), ValueError, "`order` must be 1, 2 or inf"),
        (lambda: jd.WassersteinBall(X, 1, norm="l2"), ValueError, "`norm`"),
        (lambda: jd.WassersteinBall((X, SIGNS[1:]), 1), ValueError, "leading axis"),
        (lambda: jd.WassersteinBall((X, SIGNS), 1, moves=(False, True)), ValueError, "can move"),
        (lambda: jd.WassersteinBall((X, SIGNS), 1, moves=(True,)), ValueError, "`moves`"),
        (lambda: jd.WassersteinBall(X, 1, weights=[1, 2]), ValueError, "`weights`"),
        (lambda: jd.WassersteinBall(X, 1, support=jd.Box(0, INF)), ValueError, "outside"),
        (lambda: jd.WassersteinBall(X, 1, support=jd.Box(-9, [9, 9])), ValueError, "2 entries"),
        (lambda: jd.WassersteinBall(X, 1, support=(0, 1)), TypeError, "`support`"),
        (lambda: jd.robustify(jnp.dot, jd.Box(0, INF)), ValueError, "`upper` must be finite"),
        (lambda: jd.Box(0, INF) & jd.Box(0, 1), ValueError, "`upper` must be finite"),
        (lambda: jd.Box(np.nan, 1), ValueError, "`lower`"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_smoothing_the_dual_norm_of_a_wide_slope_adds_no_more_than_was_asked():
    ball = jd.WassersteinBall(np.zeros((2, 16)), 1.0, order=1, norm=INF)
    assert 0 < jd.robustify(jnp.dot, ball, smoothing=0.1)(np.eye(16)[0]) - 1 <= 0.1


def test_a_second_derivative_passes_through_a_scan():
    ball = jd.WassersteinBall(np.array([[1.0], [0.3], [-0.5]]), 0.2)
    robust = jd.robustify(lambda w, xi: jax.nn.softplus(w * xi[0]), ball)

    def twice(w):
        return jax.lax.scan(lambda w, _: (robust(w), None), w, length=2)[0]

    slope_and_curvature = jax.jit(jax.value_and_grad(jax.grad(twice)))
    ahead, behind = (slope_and_curvature(0.8 + step)[0] for step in (1e-3, -1e-3))
    np.testing.assert_allclose(slope_and_curvature(0.8)[1], (ahead - behind) / 2e-3, 1e-3)
