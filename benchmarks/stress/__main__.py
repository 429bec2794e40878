"""`python -m benchmarks.stress [name ...]`: prints a Markdown table of verdicts."""

from benchmarks.stress.command import main

if __name__ == "__main__":
    raise SystemExit(main())
