"""Settings that hold within a block, in one thread."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any


@contextlib.contextmanager
def holding(variable: ContextVar, value: Any) -> Iterator[None]:
    """Within this, the variable has the value."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
