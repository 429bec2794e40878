import gc
import os
import signal
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import Phase, settings

from jaxdro._core.versions import JAXLIB, enable_x64

# The tests are nearly all compilation. XLA's older code generator cuts that to a third, and two
# passes that tidy loops take a quarter of the rest. With XLA_FLAGS= set, nothing is left out.
_FLAGS = (
    "--xla_cpu_use_fusion_emitters=false" * (JAXLIB < (0, 11, 1)),  # An unknown flag aborts.
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
)
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
# Two workers whose BLAS threads wait for each other are several times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of objects, and searching them for cycles would take a tenth of the time.
gc.set_threshold(200_000)
jax.config.update("jax_enable_x64", True)
# Otherwise each operation is lowered and compiled with its Python stack.
jax.config.update("jax_traceback_in_locations_limit", 0)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    phases=[Phase.generate],
)
settings.load_profile("seeded")

_OPTIMISED = (
    "linalg/test_factorisations.py",
    "numerics/test_divided_differences.py",
    "convex/test_check.py",
    "numerics/test_scalar_root.py",
    "layers/reweighting/test_further_sets.py",
    "layers/reweighting/test_values.py",
    "layers/spectral/test_trust_region.py",
    "layers/test_simplex.py",
    "layers/test_halfspace.py",
    "solvers/test_waiting.py",
)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="optimise every test's kernels")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def default_precision():
    """JAX as a user first meets it: float32."""
    with enable_x64(False):
        yield


@pytest.fixture(scope="module", autouse=True)
def _release_executables():
    """Each executable holds memory maps, of which Linux allows a process 65,530.

    Short of that they are kept, since later files use the same compiled segments of the solvers.
    What is kept is frozen, or each later search for cycles would take seconds to pass over it.
    """
    yield
    maps = Path("/proc/self/maps")
    crowded = not maps.exists() or maps.read_bytes().count(b"\n") > 35_000
    if crowded and JAXLIB >= (0, 7, 2):  # Before, it could corrupt the heap.
        jax.clear_caches()
        gc.unfreeze()
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """Optimising the kernels doubles the time to compile, so only some tests have that."""
    kept = request.config.getoption("thorough") or any(map(request.path.match, _OPTIMISED))
    jax.config.update("jax_disable_most_optimizations", not kept)


@pytest.fixture(autouse=True)
def _keep_the_users_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def ctrl_c_raises():
    """A process that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
