"""The base classes of what users hold: readable modules and results."""

import dataclasses
import textwrap
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int32

from jaxdro._core.checks import concrete
from jaxdro._core.status import Cause, ConvergenceWarning, Status

_MOST_ENTRIES_SHOWN = 6
_LINE_WIDTH = 88


def _describe(item: object) -> str:
    if isinstance(item, Readable):
        return repr(item)
    if type(item) is dict:
        return "{" + ", ".join(f"{key!r}: {_describe(x)}" for key, x in item.items()) + "}"
    if type(item) is tuple and len(item) > _MOST_ENTRIES_SHOWN:
        return f"({_describe(item[0])}, … {len(item) - 1} more)"
    if not isinstance(item, jax.Array | np.ndarray | np.generic):
        return eqx.tree_pformat(item, short_arrays=True)
    known = concrete(item) if item.size <= _MOST_ENTRIES_SHOWN and item.ndim <= 1 else None
    if known is None:
        return f"{item.dtype}{list(item.shape)}"
    entries = [str(e) if known.dtype == bool else f"{float(e):.7g}" for e in known.ravel()]
    return entries[0] if known.ndim == 0 else f"[{', '.join(entries)}]"


def _describe_status(status: object) -> str:
    known = concrete(status) if isinstance(status, jax.Array | np.ndarray) else None
    if known is None or known.dtype.kind != "i":
        return _describe(status)
    if known.ndim == 0:
        return Status(int(known)).name
    counts = zip(*np.unique(known, return_counts=True), strict=True)
    return "{" + ", ".join(f"{Status(int(code)).name}: {count}" for code, count in counts) + "}"


class Readable(eqx.Module):
    """A frozen module that prints its small arrays by value and its large ones by shape."""

    def __hash__(self) -> int:
        """By value if it holds no JAX array, so that it can be a static argument."""
        leaves = jax.tree.leaves(self)
        # Adding 0 turns −0.0 into 0.0, which it equals.
        return hash(tuple((x + 0).tobytes() if isinstance(x, np.ndarray) else x for x in leaves))

    def __repr__(self) -> str:
        parts = []
        for field in dataclasses.fields(self):
            item = getattr(self, field.name)
            empty = item is None or (eqx.is_array(item) and item.size == 0)
            if field.repr and not empty and not field.name.startswith("_"):
                describe = _describe_status if field.name == "status" else _describe
                parts.append(f"{field.name}={describe(item)}")
        name = type(self).__name__
        line = f"{name}({', '.join(parts)})"
        if len(line) <= _LINE_WIDTH and "\n" not in line:
            return line
        body = ",\n".join(parts).replace("\n", "\n  ")
        return f"{name}(\n  {body}\n)"


class Result(Readable):
    """What every result carries.

    Attributes:
        status: How the solve ended; compare it with `jd.Status`.
        steps: The iterations that were taken.
    """

    status: Int32[Array, "*batch"]
    steps: Int32[Array, "*batch"]

    @property
    def success(self) -> Bool[Array, "*batch"]:
        """Whether the optimality conditions were checked and hold."""
        return self.status == int(Status.SUCCESS)

    @property
    def message(self) -> str:
        """The cause and remedy of each status present. Not available under `jit`."""
        return "\n".join([*self._status_lines(), *self._remarks()])

    def _remarks(self) -> list[str]:
        """What else a user must know, if that is known by now."""
        return []

    def _status_lines(self) -> list[str]:
        floats = [x.dtype for x in jax.tree.leaves(self) if eqx.is_inexact_array(x)]
        lines = []
        for status, text in self._explanations():
            if status in (Status.STALLED, Status.MAX_STEPS) and np.float64 not in floats:
                text += " Computing in float64 may also help."
            lines.append(f"{status.name}: {text}")
        return lines

    def _explanations(self) -> list[tuple[Status, str]]:
        statuses = [Status(int(code)) for code in np.unique(self.status)]
        return [(status, status.message) for status in statuses]

    def __str__(self) -> str:
        """The summary, and under it the remedy for any failure and any remark."""
        known = concrete(self.status) if eqx.is_array(self.status) else None
        failed = known is not None and known.dtype.kind == "i" and known.any()
        lines = [*(self._status_lines() if failed else []), *self._remarks()]
        remedies = (line for line in lines if not line.startswith(Status.SUCCESS.name))
        return "\n".join([repr(self), *(textwrap.fill(line, _LINE_WIDTH) for line in remedies)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


class ExplainedResult(Result):
    """A result that knows the `Cause` of a failure."""

    _cause: Int32[Array, "*batch"] | None = eqx.field(default=None, kw_only=True)

    def _explanations(self) -> list[tuple[Status, str]]:
        causes = np.broadcast_to(0 if self._cause is None else self._cause, np.shape(self.status))
        pairs = set(zip(np.ravel(self.status).tolist(), causes.ravel().tolist(), strict=True))
        explanations = []
        for code, cause in sorted(pairs):
            status = Status(code)
            has_cause = cause != 0 and status != Status.SUCCESS
            explanations.append((status, Cause(cause).message if has_cause else status.message))
        return explanations


def warn_unless_success(name: str, result: Result) -> None:
    """Warn at the line that called the public function `name`, if the status is known by now."""
    known = concrete(result.status)
    if known is not None and known.any():
        failure, _, text = result._status_lines()[-1].partition(": ")
        warnings.warn(f"{name} ended with {failure}. {text}", ConvergenceWarning, stacklevel=3)
