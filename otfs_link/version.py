"""What tells one installation of the toolkit from another."""

import functools
import hashlib
from pathlib import Path

__version__ = "0.3.0"
_SIMULATION = ("channel", "coding", "detect", "estimation", "link", "waveform")


def _digest(*folders: str) -> str:
    root, digest = Path(__file__).parent.parent, hashlib.sha256()
    for folder in folders:
        for file in sorted((root / folder).rglob("[_a-z]*.py"), key=Path.as_posix):
            if not any(part.startswith(".") for part in file.relative_to(root).parts):
                digest.update(file.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:16]


@functools.cache
def code_digest() -> str:
    """Two checkouts between releases have one version number, but may simulate differently."""
    return _digest("otfs_link", "codes", "otfs_jit")


@functools.cache
def simulation_digest() -> str:
    """Of the code that decides a frame's outcome, without that of studies, plots and the command line."""
    return _digest(*(f"otfs_link/{package}" for package in _SIMULATION), "codes", "otfs_jit")
