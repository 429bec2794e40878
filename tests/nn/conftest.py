import numpy as np
import pytest

from jaxdro._core.versions import enable_x64


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Each precision in the mode that a user of it would have."""
    with enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def close(dtype):
    def check(actual, expected):
        assert actual.dtype == dtype
        tolerance = 2e-5 if dtype is np.float32 else 1e-9
        np.testing.assert_allclose(actual, expected, tolerance, tolerance, equal_nan=False)

    return check
