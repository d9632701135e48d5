"""`python -m experiments.benchmark [PART ...]` runs those parts, or all."""

import importlib
import sys

PARTS = "release", "sionna", "features", "runner", "stages"

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    for part in sys.argv[1:] or PARTS:
        importlib.import_module(f"experiments.benchmark.{part}").main()
