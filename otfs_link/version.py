"""What tells one installation of the toolkit from another."""

import functools
import hashlib
from pathlib import Path

__version__ = "0.2.0"


@functools.cache
def code_digest() -> str:
    """Two checkouts between releases have one version number, but may simulate differently."""
    root, digest = Path(__file__).parent.parent, hashlib.sha256()
    for package in "otfs_link", "codes", "otfs_jit":
        for file in sorted((root / package).rglob("[_a-z]*.py"), key=Path.as_posix):
            if not any(part.startswith(".") for part in file.relative_to(root).parts):
                digest.update(file.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:16]
