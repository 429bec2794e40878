"""A model that holds every module and kind of setting. `nn_model_v1.eqx` is one at scale 1."""

import equinox as eqx
import jax
import numpy as np

import jaxdro as jd


def error(weights, x):
    return weights @ x


def build(scale):
    """Every number depends on `scale`, and no two are alike, so a swap of leaves shows."""

    def n(*numbers):
        return scale * np.squeeze(numbers)

    def ramp(step):
        return 0.5 / (1 + step)

    online = jd.nn.OnlineGroupDRO(2, step_size=n(0.01))
    moments = jd.Moments(
        n(1, 2), mean_radius=n(0.3), cov_upper=n(0.4), cov_lower=n(0.05), shape=n(6)
    )
    samples = jd.Samples(n(7, 8), jd.KLPenalty(n(9)), weights=n(10, 11))
    return [
        jd.nn.RobustLoss(jd.CVaR(tail=n(0.25), mean_weight=n(0.125)), learn="tail"),
        jd.nn.RobustLoss(jd.KL(1.0), radius=ramp),
        jd.nn.RobustLoss(jd.Spectral([0.4 * scale, 1 - 0.4 * scale])),
        jd.nn.GroupDRO(2, jd.Wasserstein(n(0.7), n([0, 1], [2, 0])), weights=n(3, 4)),
        jd.nn.GroupDRO(2, jd.L1(n(0.15)), weights="counts"),
        online,
        online.init(),
        jd.nn.Simplex(lower=n(0.1, 0.2), upper=n(0.9), total=n(1.1)),
        jd.nn.Recourse([n(1, 2)], h=[n(3)], quadratic=n(4, 5), eps=n(0.06), mu=n(0.07)),
        jd.nn.Recourse([n(6, 7)], q=n(8, 9), eps=ramp),
        jd.nn.InputRobustLoss(error, moments, smoothing=jd.Smoothing(*n(0.01, 0.02, 0.03))),
        jd.nn.InputRobustLoss(error, jd.Ellipsoid(n(3, 4), n(0.5), shape=n(2)), smoothing=n(0.08)),
        jd.nn.InputRobustLoss(error, samples),
        jd.nn.InputRobustLoss(error, jd.Finite(n(12, 13))),
    ]


def trained():
    """As after training: at step 3, with every float leaf moved by −1."""
    model = jd.nn.at_step(build(1.0), 3)
    return jax.tree.map(lambda x: x - 1 if eqx.is_inexact_array(x) else x, model)
