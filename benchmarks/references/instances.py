"""Where the public SMPS instances lie. They are not part of the repository."""

from pathlib import Path

SMPS = Path(__file__).resolve().parents[3] / "shared" / "smps"


def core_file(name: str) -> Path:
    return SMPS / name / f"{name}.cor"
