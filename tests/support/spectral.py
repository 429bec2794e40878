"""Problems with chosen spectra, and a derivative check that many of them can share."""

import jax
import numpy as np

from tests.support.checks import central_differences, flattened

SIZE = 4

# These programs are large and their data small, so optimising them would only cost time.
quick_jit = jax.jit(compiler_options={"xla_backend_optimization_level": 0})


def rotation(rng, size=SIZE):
    return np.linalg.qr(rng.normal(size=(size, size)))[0]


def with_spectrum(rng, values):
    basis = rotation(rng, len(values))
    return basis * np.asarray(values, float) @ basis.T


# Eigenvalues, the gradient in the eigenbasis, the radius, and whether it is a hard case.
TRUST_REGIONS = {
    "indefinite": ([-2, -1, 1, 3], [1, -1, 2, 1], 1.0, False),
    "convex": ([1, 2, 3, 4], [3, -4, 2, 1], 0.5, False),
    "interior": ([1, 2, 3, 4], [1, -1, 2, 1], 5.0, False),
    "singular interior": ([0, 0, 1, 2], [0, 0, 1, 1], 5.0, True),
    "singular boundary": ([0, 0, 1, 2], [1, 0, 1, 1], 5.0, False),
    "hard": ([-2, 1, 2, 3], [0, 1, 1, 1], 2.0, True),
    "hard and repeated": ([-2, -2, 1, 3], [0, 0, 1, 1], 2.0, True),
    "orthogonal but easy": ([-2, 1, 2, 3], [0, 1, 1, 1], 0.1, False),
    "nearly hard": ([-2, 1, 2, 3], [1e-11, 1, 1, 1], 2.0, False),
    "nearly hard at the edge": ([-2, 1, 2, 3], [1e-11, 3, 0, 0], 1.0, False),
    "concave with no gradient": ([-1, -1, -1, -1], [0, 0, 0, 0], 2.0, True),
    "convex with no gradient": ([1, 2, 3, 4], [0, 0, 0, 0], 2.0, False),
    "linear": ([0, 0, 0, 0], [1, 2, 3, 4], 2.0, False),
    "zero": ([0, 0, 0, 0], [0, 0, 0, 0], 2.0, True),
}


def trust_region_problem(rng, kind):
    values, gradient, radius, _ = TRUST_REGIONS[kind]
    basis = rotation(rng)
    return basis * np.asarray(values, float) @ basis.T, basis @ gradient, np.float64(radius)


def assert_optimal(result, hessian, gradient, radius, tolerance):
    step, multiplier = np.asarray(result.step, float), float(result.multiplier)
    curvature = np.linalg.norm(hessian, 2) + multiplier
    scale = curvature * np.linalg.norm(step) + np.linalg.norm(gradient)
    assert result.success
    assert np.linalg.norm(hessian @ step + multiplier * step + gradient) <= tolerance * scale
    assert np.linalg.eigvalsh(hessian)[0] + multiplier >= -tolerance * curvature
    assert np.linalg.norm(step) <= radius * (1 + tolerance)
    assert multiplier == 0 or np.linalg.norm(step) >= radius * (1 - tolerance)
    error = abs(step @ hessian @ step / 2 + gradient @ step - result.value)
    assert max(error, result.gap) <= tolerance * scale * np.linalg.norm(step)


def derivative_checker(function, *example):
    """Compiles once. The result compares first and second derivatives with central differences."""
    flat, _ = flattened(function, *example)

    @quick_jit
    def expand(x):
        def slopes(y):
            value, pull_back = jax.vjp(flat, y)
            jacobian = jax.vmap(pull_back)(np.eye(len(value)))[0]
            return jacobian, (value, jacobian)

        hessian, (value, jacobian) = jax.jacfwd(slopes, has_aux=True)(x)
        return value, jacobian, hessian

    def check(*args, step=1e-6, tolerance=1e-6):
        x = flattened(function, *args)[1]
        found = expand(x)
        for order in (0, 1) if step else ():
            differences = central_differences(lambda y, k=order: np.asarray(expand(y)[k]), x, step)
            np.testing.assert_allclose(
                found[order + 1], differences, rtol=tolerance, atol=tolerance, equal_nan=False
            )
        return found

    return check
