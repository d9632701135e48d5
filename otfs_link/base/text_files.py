"""Reads users' files, however their editor saved them."""

import re
from pathlib import Path
from typing import NamedTuple

from charset_normalizer import from_bytes

from otfs_link.errors import StudyError

_UNICODE = ["utf_8", "utf_16", "utf_32"]
_LEGACY = ["cp1252", "latin_1"]  # Latin-1 also takes the five bytes that Windows-1252 leaves undefined.
_HARMLESS = "\n\xa0\u2009\u200c\u200d\u202f\u3000"  # These are spaces, and the joiners of some scripts and emoji.


class Text(NamedTuple):
    content: str
    guessed: bool
    """The file is in a legacy code page, which it does not name. It was read as Windows-1252."""


def read_bytes(path: Path, most: int) -> bytes:
    """Read a file of at most `most` bytes."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size  # A pipe or a device states no size, so what it gives is measured too.
            data = b"" if size > most else file.read(most + 1)
    except (OSError, ValueError) as error:
        raise StudyError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if max(size, len(data)) > most:
        raise StudyError(f"{path} is larger than the limit of {most >> 20} MB")
    return data


def decode(data: bytes, path: Path) -> Text:
    """Find the encoding, and return the text with Unix line ends. A binary file raises `StudyError`."""
    # Chunks of no length turn off the library's statistics, which take some valid UTF-8 for a code page.
    match = from_bytes(data, steps=1, chunk_size=0, cp_isolation=_UNICODE + _LEGACY, preemptive_behaviour=False).best()
    if match is None or "\0" in (content := str(match)):
        raise StudyError(f"{path} is not a text file; if it should be, save it as UTF-8")
    content = re.sub(r"\r+\n?" if "\r\n" in content else "\r", "\n", content).strip("\ufeff\x1a")
    return Text(content, guessed=match.encoding in _LEGACY)


def printable(text: str) -> str:
    """Spell out the control characters in a user's text, so that a terminal shows them and does not obey them."""
    return "".join(c if c.isprintable() or c in _HARMLESS else repr(c)[1:-1] for c in text)
