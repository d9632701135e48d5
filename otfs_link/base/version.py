"""What tells one installation of the toolkit from another."""

import functools
import hashlib
from pathlib import Path

__version__ = "0.4.0"
_AROUND_SIMULATION = {"study", "report", "commands", "cli.py", "version.py"}


def _digest(left_out: set[str]) -> str:
    root = Path(__file__).parents[2]
    digest = hashlib.sha256()
    for package in "otfs_link", "codes", "otfs_jit":
        for file in sorted((root / package).rglob("[_a-z]*.py"), key=Path.as_posix):
            parts = file.relative_to(root / package).parts
            if not {parts[0], parts[-1]} & left_out and not any(part.startswith(".") for part in parts):
                digest.update(file.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:16]


@functools.cache
def code_digest() -> str:
    """Hash all the source. Two checkouts between releases have one version number, but may simulate differently."""
    return _digest(set())


@functools.cache
def simulation_digest() -> str:
    """Hash the code that decides a frame's outcome, without that of studies, plots and the command line."""
    return _digest(_AROUND_SIMULATION)
