import jax
import numpy as np
import pytest

import jaxdro as jd
from tests.support.checks import central_differences


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-5)])
@pytest.mark.parametrize("ambiguity", [jd.KL(np.inf), jd.L1(0.3), jd.CVaR(tail=0.2)], ids=repr)
def test_whole_entries_are_dropped_as_if_they_had_not_been_there(ambiguity, dtype, tolerance, rng):
    losses, counts = rng.standard_cauchy(100).astype(dtype), np.arange(0, 100, 3)
    found = jd.robust_mean(np.tile(losses, (34, 1)), ambiguity, axis=1, outliers=counts / 100)
    kept = np.argsort(np.argsort(-losses)) >= counts[:, None]
    expected = jd.robust_mean(np.tile(losses, (34, 1)), ambiguity, axis=1, where=kept)
    np.testing.assert_allclose(found, expected, tolerance, tolerance)


def test_a_border_entry_keeps_part_of_its_weight_and_has_derivatives():
    def value(z):
        return jd.robust_mean(z[:4], jd.CVaR(tail=0.5), weights=z[4:8], outliers=z[8])

    # Of the masses 0.1 to 0.4, the last and half of the third go. The tail is 0.15 + 0.075.
    z, both = np.array([1, 2, 3, 100, 1, 2, 3, 4, 0.55]), jax.jit(jax.value_and_grad(value))
    assert float(both(z)[0]) == pytest.approx((3 * 0.15 + 2 * 0.075) / 0.225)
    differences = central_differences(lambda z: both(z)[0], z, 1e-6)
    np.testing.assert_allclose(both(z)[1], differences, atol=1e-7)


def test_faults_are_not_dropped():
    losses = np.array([[1, 2, np.nan], [1, 2, np.inf], [1, 2, 3], [1, 2, 3]])
    found = jax.jit(lambda share: jd.worst_case(losses, jd.KL(1.0), axis=1, outliers=share))
    names = [jd.Status(int(code)).name for code in found(np.array([0.5, 0.5, 1, 0])).status]
    assert names == ["NONFINITE", "NONFINITE", "INVALID_INPUT", "SUCCESS"]


def test_a_share_of_0_in_a_batch_keeps_an_entry_of_weight_0():
    losses, shares = np.tile([1.0, 2.0, 10.0], (2, 1)), np.array([0.0, 0.5])
    found = jd.robust_mean(losses, jd.L1(0.2), weights=[1, 1, 0], axis=1, outliers=shares)
    np.testing.assert_allclose(found, [0.4 * 1 + 0.5 * 2 + 0.1 * 10, 1])


def test_a_masked_entry_stays_masked():
    losses, where = [1.0, 2.0, 3.0, 9.0, np.nan], np.arange(5) < 4
    assert jd.robust_mean(losses, jd.L1(2.0), where=where, outliers=0.25) == pytest.approx(3)
