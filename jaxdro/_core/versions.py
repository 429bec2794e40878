"""What differs between the supported versions of JAX, each behind one name.

JAX's unstable names are imported here alone. If one goes missing, that costs speed, not the import.
"""

import contextlib
import importlib
from collections.abc import Sequence
from typing import Any

import jax
import jaxlib.version
from jax.custom_derivatives import zero_from_primal
from jax.extend.core import ClosedJaxpr as ClosedJaxpr
from jax.extend.core import Jaxpr as Jaxpr
from jax.extend.core import JaxprEqn as JaxprEqn
from jax.extend.core import Literal as Literal
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

JAXLIB = jaxlib.version.__version_info__


def _find(name: str, *modules: str) -> Any:
    """From the first module that has it, or None. The newest place is first: others may warn."""
    for module in modules:
        with contextlib.suppress(ImportError, AttributeError):
            return getattr(importlib.import_module(module), name)
    return None


enable_x64 = _find("enable_x64", "jax", "jax.experimental")
use_abstract_mesh = _find("use_abstract_mesh", "jax.sharding", "jax._src.mesh")
reset_compilation_cache = _find(
    "reset_cache", "jax.experimental.compilation_cache.compilation_cache"
) or (lambda: None)
outside_traces = _find("eval_context", "jax.core") or jax.ensure_compile_time_eval
_dce_jaxpr = _find("dce_jaxpr", "jax.interpreters.partial_eval")
_eval_jaxpr = _find("eval_jaxpr", "jax.core")
_mesh_cast = _find("mesh_cast", "jax._src.pjit")
_register_cache = _find("register_backend_cache", "jax.extend.backend")
_trace_state = _find("get_opaque_trace_state", "jax.extend.core", "jax.core")


def run_jaxpr(jaxpr: Jaxpr, *inputs: Any) -> list:
    """Evaluate one that has no constants."""
    if _eval_jaxpr is None:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, ()))(*inputs)
    return _eval_jaxpr(jaxpr, [], *inputs)


def without_dead_code(jaxpr: Jaxpr, *, every_input: bool) -> Jaxpr:
    """Only what its outputs need. Unless `every_input` is kept, unused ones may go too."""
    if _dce_jaxpr is None:
        return jaxpr
    return _dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=every_input)[0]


def inner_jaxprs(eqn: JaxprEqn) -> list[Jaxpr]:
    """All that its parameters hold."""
    groups = (value if isinstance(value, tuple) else (value,) for value in eqn.params.values())
    held = (item for group in groups for item in group if isinstance(item, Jaxpr | ClosedJaxpr))
    return [item.jaxpr if isinstance(item, ClosedJaxpr) else item for item in held]


def expansion(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """What a primitive that `hijax` defines stands for, or None for any other."""
    inner: Any = eqn.params.get("_prim")
    if eqn.primitive.name != "call_hi_primitive" or not hasattr(inner, "expand"):
        return None

    def expand(*operands: Any) -> list:
        return jax.tree.leaves(inner.expand(*jax.tree.unflatten(inner.in_tree, operands)))

    return jax.make_jaxpr(expand)(*(atom.aval for atom in eqn.invars))


def free_with_caches(cache: Any, name: str) -> None:
    """Let `jax.clear_caches` clear this `functools` cache."""
    if _register_cache is not None:
        _register_cache(cache, name)


def is_outside_traces() -> bool:
    """Whether no transformation is known to be running."""
    if _trace_state is None:
        return False
    with outside_traces():
        plain = _trace_state()
    return _trace_state() == plain


def can_use_float64() -> bool:
    """Inside a trace. Before 0.7.2, lowering with x64 off rounded the constants of such a part."""
    return JAXLIB >= (0, 7, 2) or jax.dtypes.canonicalize_dtype(float).itemsize == 8


def zero_tangent(primal: Array) -> Any:
    """For a `custom_jvp` rule to return. Before 0.7.2, a symbolic one broke second derivatives."""
    return zero_from_primal(primal, symbolic_zeros=JAXLIB >= (0, 7, 2))


def whole_cotangent(cotangent: PyTree, primal: PyTree) -> PyTree:
    """For a backward rule to return. Before 0.8.3, all its calls had to give the same leaves."""
    if JAXLIB >= (0, 8, 3):
        return cotangent
    return jax.tree.map(lambda x, ct: zero_from_primal(x) if ct is None else ct, primal, cotangent)


def varying_along(aval: Any) -> frozenset:
    """The mesh axes along which a value of this type differs between a `shard_map`'s devices."""
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def cast_to_varying(x: Array, axes: tuple) -> Array:
    """The same numbers, typed as varying along these further axes."""
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(x, axes, to="varying")
    return jax.lax.pvary(x, axes)  # type: ignore[attr-defined]


def reshard(x: Array, spec: jax.sharding.PartitionSpec) -> Array:
    """Also from explicit axes to automatic ones and back, which was once a function apart."""
    mesh = jax.typeof(x).sharding.mesh
    crosses = not mesh.empty and mesh != jax.sharding.get_abstract_mesh()
    if _mesh_cast and crosses:
        return _mesh_cast(x, spec)
    return jax.sharding.reshard(x, spec)


def scan_layout(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many after them are carried."""
    if "ft_in" not in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carried, _ = eqn.params["ft_in"].unpack()
    return len(constants), len(carried)


def jaxpr_of(whole: Jaxpr, inputs: Sequence, eqns: Sequence[JaxprEqn], outputs: Sequence) -> Jaxpr:
    """Some equations of `whole`, as a jaxpr with no constants."""
    info = whole.debug_info._replace(
        arg_names=("",) * len(inputs), result_paths=("",) * len(outputs)
    )
    effects = frozenset().union(*(eqn.effects for eqn in eqns))
    return Jaxpr([], list(inputs), list(outputs), list(eqns), effects, info)
