"""Reads users' files, however their editor saved them."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from otfs_link.errors import StudyError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"), (codecs.BOM_UTF8, "utf-8"),
)  # fmt: skip


_HARMLESS = "\n\xa0\u2009\u200c\u200d\u202f\u3000"  # spaces, and the joiners of some scripts and emoji


class Text(NamedTuple):
    content: str
    guessed: bool
    """The file is in a legacy code page, which it does not name. It was read as Windows-1252."""


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = b"" if path.stat().st_size > most else file.read(most + 1)
            if max(len(data), path.stat().st_size) > most:
                raise StudyError(f"{path} is larger than the limit of {most >> 20} MB")
    except StudyError:
        raise
    except (OSError, ValueError) as error:
        raise StudyError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    return data


def decode(data: bytes, path: Path) -> Text:
    """Text with Unix line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        content = data.decode(encoding or "utf-8")
        guessed = False
    except UnicodeDecodeError:
        if encoding is not None:
            raise StudyError(f"{path} is not valid {encoding} text; save it as UTF-8") from None
        content = data.decode("cp1252", "replace")
        guessed = True
    if "\0" in content:
        raise StudyError(f"{path} is not a text file")
    return Text(re.sub(r"\r+\n?" if "\r\n" in content else "\r", "\n", content).strip("\ufeff\x1a"), guessed)


def printable(text: str) -> str:
    """Users' text with its control characters spelled out, so that a terminal shows and does not obey them."""
    return "".join(c if c.isprintable() or c in _HARMLESS else repr(c)[1:-1] for c in text)
