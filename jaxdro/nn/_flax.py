"""Modules inside a Flax NNX model, which trains only what is marked as a `Param`."""

import inspect
import sys

import equinox as eqx
import jax

from jaxdro._core.arrays import Tree
from jaxdro._core.caller import warn_caller


def for_nnx(module: Tree) -> Tree:
    """The module as an attribute of a Flax NNX model, with what it learns as `nnx.Param`.

    Write `self.risk = jd.nn.for_nnx(jd.nn.RobustLoss(jd.KL(0.1), learn="radius"))`.
    """
    from flax import nnx

    def is_marked(node: object) -> bool:
        return isinstance(node, nnx.Variable)

    def marked(leaf: object) -> object:
        return nnx.Param(leaf) if not is_marked(leaf) and eqx.is_inexact_array(leaf) else leaf

    return nnx.data(jax.tree.map(marked, module, is_leaf=is_marked))


def warn_if_unmarked(name: str, learned: object) -> None:
    """Warn if a model in a caller's hands holds this array as plain data.

    NNX has no hook for its attributes, so the model has to be sought in the calling frames.
    """
    nnx = sys.modules.get("flax.nnx")
    if nnx is None or isinstance(learned, nnx.Variable):
        return
    models: dict[int, object] = {}
    frame = inspect.currentframe()
    while frame is not None and frame.f_back is not None:
        frame = frame.f_back
        models |= {id(x): x for x in frame.f_locals.values() if issubclass(type(x), nnx.Module)}
    if any(node is learned for model in models.values() for _, node in nnx.iter_graph(model)):
        warn_caller(
            f"`{name}` is to be learned, but Flax NNX will give it no gradient. Wrap its module "
            "with jd.nn.for_nnx where you assign it to the model."
        )
