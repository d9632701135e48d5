"""Whether `sionna_blocks` can be used, found without importing TensorFlow or PyTorch."""

import importlib.util
from pathlib import Path


def has_sionna() -> bool:
    """Sionna 0.19 does not count: it has no `sionna.phy`."""
    package = importlib.util.find_spec("sionna")
    folders = package.submodule_search_locations if package else None
    return any(Path(folder, "phy", "__init__.py").exists() for folder in folders or ())
