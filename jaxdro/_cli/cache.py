"""What the command keeps between runs, in a folder that it holds sound and small."""

import contextlib
import os
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxdro._core.versions import reset_compilation_cache

# Little enough to leave in a home folder without asking.
_MOST_BYTES = 50 * 2**20
# JAX's settings.
_PLACE = "jax_compilation_cache_dir"
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


def _entries(folder: Path) -> set[Path]:
    return set(folder.glob("*-cache"))


def _seal(entry: Path) -> Path:
    """An empty file, whose name holds the entry's checksum."""
    return entry.with_name(f"{entry.name}.{zlib.crc32(entry.read_bytes()):08x}.seal")


def _weed(folder: Path) -> set[Path]:
    """Keep the newest sound entries. JAX would never replace a damaged one, and might run it."""
    entries = _entries(folder)
    kept = set()
    size = 0
    for entry in sorted(entries, key=lambda entry: -entry.lstat().st_mtime):
        with contextlib.suppress(OSError):
            size += entry.stat().st_size
            if size > _MOST_BYTES:
                continue
            seal = _seal(entry)
            if seal.exists():
                kept |= {entry, seal}
    for path in (entries | set(folder.glob("*.seal"))) - kept:
        path.unlink(missing_ok=True)
    return kept


@contextlib.contextmanager
def cache_folder() -> Iterator[Path | None]:
    """None if it cannot be made or weeded, or if others could put code in it."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdro"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
        shared = os.name == "posix" and (facts.st_uid != os.getuid() or facts.st_mode & 0o022)
        sound = None if shared else _weed(folder)
    except (OSError, RuntimeError):
        sound = None
    if sound is None:
        yield None
        return
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            for entry in _entries(folder) - sound:
                _seal(entry).touch()


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_compilation_cache()


@contextlib.contextmanager
def storing_executables(folder: Path | None) -> Iterator[None]:
    """Turn JAX's persistent cache on or off. A place that the user has given it is kept."""
    before = {name: getattr(jax.config, name) for name in (_PLACE, _LEAST_SECONDS)}
    place = None
    if folder is not None:
        place = before[_PLACE] or str(folder)
    _configure({_PLACE: place, _LEAST_SECONDS: 0})
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        _configure(before)
