"""Packages that only an extra installs."""

import importlib.util


def require_extra(user: str, module: str, extra: str) -> None:
    """Raise `ModuleNotFoundError`, with the remedy, unless `module` can be imported."""
    if importlib.util.find_spec(module) is None:
        raise ModuleNotFoundError(
            f"{user} needs {module}, which is in the `{extra}` extra. Install jaxdro again with "
            f"it; in a clone, that is: pip install '.[{extra}]'",
            name=module,
        )
