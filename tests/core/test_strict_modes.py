"""The layers under the settings with which people look for bugs in their own training code."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from jaxdro._core.versions import enable_x64
from tests.support.reweighting import OwnKL

X = np.array([0.3, -1.2, 2.0, 0.7], np.float32)
EYE, GROUPS = np.eye(4, dtype=np.float32), np.array([0, 1, 1, 2])
COST = np.abs(X - X[:, None])
POINTS = np.cos(np.arange(12, dtype=np.float32)).reshape(3, 4)
SETS = [
    *(kind(0.3) for kind in (jd.KL, jd.Burg, jd.Hellinger, jd.PearsonChi2, jd.NeymanChi2, OwnKL)),
    *(kind(0.3) for kind in (jd.L1, jd.L2, jd.LInf, jd.KLPenalty, jd.PearsonPenalty)),
    jd.CVaR(tail=0.3),
    jd.Wasserstein(0.3, COST),
    jd.MMD(0.3, np.exp(-COST)),
    jd.Spectral([0.1, 0.2, 0.3, 0.4]),
]
UNCERTAINTIES = [
    jd.Moments(X, mean_radius=0.1, cov_upper=0.2),
    jd.Samples(POINTS, jd.KL(0.1)),
    jd.Ellipsoid(X, 0.5),
    jd.Box(X - 1, X + 1),
    jd.Budget(X, 1.0, 2.0),
    jd.WassersteinBall(POINTS, 0.1),
    jd.SinkhornBall(POINTS, 0.1, bandwidth=0.1, key=jax.random.key(0), draws=4),
]


def loss(x, xi):
    return jnp.sum(jnp.sin(x * xi))


def stateful(module, labels):
    return lambda x: module(x, labels, module.init())[0]


TRAINING = {
    **{
        type(ambiguity).__name__: lambda x, ambiguity=ambiguity: jd.robust_mean(x, ambiguity)
        for ambiguity in SETS
    },
    "weighted rows": lambda x: jd.robust_mean(
        jnp.stack([x, -x]), jd.KL(0.1), weights=X**2, where=GROUPS % 2, axis=1, outliers=0.1
    ),
    "project_simplex": lambda x: jd.project_simplex(x, upper=0.6),
    "project_simplex_halfspace": lambda x: jd.project_simplex_halfspace(x, -X, 0.0),
    "RobustLoss": jd.nn.RobustLoss(jd.CVaR(tail=0.3), learn="tail"),
    "GroupDRO": lambda x: jd.nn.GroupDRO(4, jd.KL(0.1), weights="counts")(x, GROUPS),
    "OnlineGroupDRO": stateful(jd.nn.OnlineGroupDRO(4), GROUPS),
    "DatasetRobustLoss": stateful(jd.nn.DatasetRobustLoss(jd.KL(0.1), 600), np.arange(4)),
}
OTHERS = {
    "trust_region": lambda x: jd.trust_region(COST, x, 1.0).step,
    "worst_case_covariance": lambda x: (
        jd.worst_case_covariance(jnp.outer(x, X), 0.0, 1.0, smoothing=0.1).cov
    ),
    "recourse": lambda x: jd.recourse(x, COST[:1] + 1, X[:1], eps=0.1).y,
    "solve_qp": lambda x: jd.solve_qp(x, quadratic=EYE, bounds=(0, 1)).x,
    "barrier_solve": lambda x: (
        jd.barrier_solve(
            lambda y, x: y @ x, X, inequalities=lambda y, _: y * y - 1, eps=0.1, args=(x,)
        ).y
    ),
    "support": lambda x: jd.support(jd.Ellipsoid(X, 0.5), x).point,
    "linear_bound": jd.linear_bound(loss, jd.Ellipsoid(X, 0.5), curvature=4.0),
    **{type(u).__name__: jd.robustify(loss, u) for u in UNCERTAINTIES},
}


def with_gradient(layer):
    return jax.value_and_grad(lambda x: jnp.sum(jnp.sin(layer(x))))


@contextlib.contextmanager
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.mark.parametrize("name", TRAINING | OTHERS)
def test_layers_trace_under_strict_promotion(name):
    with strict():
        value, gradient = eqx.filter_eval_shape(with_gradient((TRAINING | OTHERS)[name]), X)
    assert (value.dtype, gradient.dtype, gradient.shape) == (X.dtype, X.dtype, X.shape)


@pytest.mark.parametrize("name", ["KL", "weighted rows", "DatasetRobustLoss", "trust_region"])
def test_debugging_changes_no_answer(name):
    layer = with_gradient((TRAINING | OTHERS)[name])
    with strict(), jax.debug_nans(), jax.checking_leaks():
        value, gradient = layer(X)
    expected, slope = jax.jit(layer)(X)
    np.testing.assert_allclose(np.append(gradient, value), np.append(slope, expected), rtol=1e-5)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_x64_can_be_turned_on_between_calls(transform):
    ambiguity, losses = jd.L1(0.2), np.array([0.0, 1.0])
    layer = transform(lambda x: jd.robust_mean(x * jd.project_simplex(losses), ambiguity))
    for on in (False, True):
        with enable_x64(on):
            result = layer(jnp.ones(()))
        assert float(result) == pytest.approx(0.6, abs=1e-15 if on else 1e-6)
