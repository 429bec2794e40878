"""What differs between the supported versions of JAX, each behind one name."""

import importlib
from collections.abc import Sequence
from typing import Any

import jax
import jaxlib.version
from jax._src import pjit
from jax.custom_derivatives import zero_from_primal
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, PyTree

JAXLIB = jaxlib.version.__version_info__


def _moved(name: str, *modules: str) -> Any:
    """From the first module that has it. The newest place comes first: the others may warn."""
    homes = map(importlib.import_module, modules)
    return getattr(next(home for home in homes if hasattr(home, name)), name)


enable_x64 = _moved("enable_x64", "jax", "jax.experimental")
get_opaque_trace_state = _moved("get_opaque_trace_state", "jax.extend.core", "jax.core")
jaxprs_in_params = _moved("jaxprs_in_params", "jax.extend.core", "jax.core")
use_abstract_mesh = _moved("use_abstract_mesh", "jax.sharding", "jax._src.mesh")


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
    mesh, cast = jax.typeof(x).sharding.mesh, getattr(pjit, "mesh_cast", None)
    crosses = not mesh.empty and mesh != jax.sharding.get_abstract_mesh()
    return (cast if cast and crosses else jax.sharding.reshard)(x, spec)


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
