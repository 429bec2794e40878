"""A pickle names a class by its module, so a public class stays reachable where it once was."""

import sys
from typing import Any


def keep_for_pickles(module: str, *names: str) -> None:
    """Let that module give the public classes of these names, which are defined elsewhere."""

    def find(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(sys.modules["jaxdro"], name)

    vars(sys.modules[module])["__getattr__"] = find
