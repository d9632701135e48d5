"""`python -m experiments.benchmark [PART ...]` runs those parts, or all."""

import importlib

from experiments.common import chosen_parts

PARTS = "release", "sionna", "features", "runner", "stages"

if __name__ == "__main__":
    for part in chosen_parts(PARTS):
        importlib.import_module(f"experiments.benchmark.{part}").main()
