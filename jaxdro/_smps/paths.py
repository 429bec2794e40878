"""Finds a problem's three files from any one of them."""

from pathlib import Path

# In order of preference. Each may be followed by .gz.
_ENDINGS: dict[str, list[tuple[str, ...]]] = {
    "core": [(".cor", ".core"), (".mps",)],
    "time": [(".tim", ".time")],
    "stoch": [(".sto", ".stoch")],
}
_KINDS = {end: kind for kind, ranks in _ENDINGS.items() for rank in ranks for end in rank}


def find_files(path: Path, named: dict[str, Path]) -> list[Path]:
    """The core, time and stoch files. `named` holds those of the last two that the user gave."""
    for given in (path, *named.values()):
        if not given.exists():
            raise FileNotFoundError(f"{given}: there is no such file.")
        if given.is_dir():
            raise ValueError(f"{given}: expected an SMPS file, got a folder.")
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    kind = _KINDS.get(plain.suffix.lower(), "core" if named else None)
    if kind is None:
        raise ValueError(
            f"{path}: expected an SMPS file, ending in one of {', '.join(_KINDS)}. For other "
            "names, give the core together with `time=` and `stoch=` (`--time` and `--stoch`)."
        )
    if kind in named and not path.samefile(named[kind]):
        raise ValueError(f"{path} and {named[kind]} are both given as the {kind} file.")
    known = named | {kind: path}
    return [known.get(other) or _companion(path, plain.stem, other) for other in _ENDINGS]


def _companion(path: Path, stem: str, kind: str) -> Path:
    beside = sorted(path.parent.iterdir())
    for endings in _ENDINGS[kind]:
        for packing in ("", ".gz"):
            wanted = [(stem + ending + packing).lower() for ending in endings]
            alike = [other for other in beside if other.name.lower() in wanted]
            found = [other for other in alike if other.name.startswith(stem)] or alike
            if len(found) > 1:
                names = " and ".join(other.name for other in found)
                raise ValueError(f"{path}: {names} could each be its {kind} file. Keep only one.")
            if found:
                return found[0]
    names = " or ".join(stem + ending for rank in _ENDINGS[kind] for ending in rank)
    advice = f"name it with `{kind}=` (`--{kind}`)"
    if kind == "core":
        advice = "give the core, and name the others with `time=` and `stoch=`"
    raise FileNotFoundError(
        f"{path}: its {kind} file, {names}, is missing. If it differs, {advice}."
    )
