"""Arrays whose types say how they are spread: inside `shard_map`, or on an explicit mesh."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AxisType, PartitionSpec, reshard, use_abstract_mesh
from jaxtyping import Array, PyTree

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def manual_axes() -> frozenset:
    """The mesh axes of the `shard_map` that is being traced, if any."""
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: PyTree) -> frozenset:
    """The mesh axes along which some leaf differs between the devices of a `shard_map`."""
    axes = (jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree))
    return frozenset().union(*axes)


def vary(tree: Output, axes: frozenset) -> Output:
    """The same numbers, typed as varying along `axes` as well.

    A gradient in something that does not vary is summed over the devices, which no solver wants.
    """
    return _on_arrays(lambda x: jax.lax.pcast(x, tuple(axes - varying_axes(x)), to="varying"), tree)


def on_mesh(tree: Output) -> Output:
    """Constants too on the explicit mesh, if there is one. `vmap` over a split axis needs that."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return _on_arrays(
        lambda x: reshard(x, PartitionSpec()) if jax.typeof(x).sharding.mesh.empty else x, tree
    )


def _on_arrays(function: Callable[[Array], Array], tree: PyTree) -> Any:
    return jax.tree.map(lambda x: function(x) if isinstance(x, jax.Array) else x, tree)


def _spec_like(split: dict[int, Any], shape: tuple[int, ...]) -> PartitionSpec:
    """Split the axes that are as long as a split one of the input. Any choice is correct."""
    names: list[Any] = []
    for size in shape:
        names.append(None if split.get(size) in names else split.get(size))
    return PartitionSpec(*names)


def automatically_sharded(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Leave the layout inside a traced function to XLA, whatever kind of mesh its input is on."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        types = [jax.typeof(x) for x in jax.tree.leaves((args, kwargs)) if isinstance(x, jax.Array)]
        mesh = next((t.sharding.mesh for t in types if t.sharding.mesh.explicit_axes), None)
        if mesh is None:
            return function(*args, **kwargs)
        split = {
            size: name
            for t in types
            for size, name in zip(t.shape, t.sharding.spec, strict=True)
            if name is not None
        }
        with use_abstract_mesh(mesh):
            if not split:
                return function(*args, **kwargs)
            automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
            with use_abstract_mesh(automatic):
                loose, named = _on_arrays(lambda x: reshard(x, PartitionSpec()), (args, kwargs))
                output = function(*loose, **named)
            return _on_arrays(lambda x: reshard(x, _spec_like(split, x.shape)), output)

    return wrapped
