"""Warnings that point at the user's line, however many frames of Equinox lie between."""

import inspect
import warnings


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the innermost line outside jaxdro and Equinox."""
    frame = inspect.currentframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxdro", "equinox"):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)
