"""Reads a study file into plain keys, however it was saved or typed."""

import re
import tomllib
from pathlib import Path
from typing import Any

from otfs_link.base.limits import MAX_STUDY_FILE_BYTES
from otfs_link.base.settings import folded
from otfs_link.base.text_files import decode, read_bytes
from otfs_link.errors import StudyError

_FILE_KEYS = (".channel.file", ".radio.amplifier_file")
# Strings and comments come first, so that nothing within them is touched.
_TYPED = re.compile(
    r"""(?P<kept>"{3}(?s:\\.|[^\\])*?"{3}|'{3}(?s:.)*?'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)"""
    r"""|[\u201c\u201d\u201e](?P<quoted>[^\u201c\u201d"\n]*)[\u201c\u201d"]|[\u2018\u2019](?P<single>[^\u2019"\n]*)\u2019"""
    r"|(?<![\w.])(?P<fraction>\d[\d.]{0,20} ?/ ?\d+)|(?P<space>[^\S\n])|(?P<minus>[\u2212\u2013])|[\u200b\u2060\ufeff]"
)


def _as_toml(match: re.Match[str]) -> str:
    """Mend one thing that people type and TOML refuses: curly quotes, a bare fraction, or an unusual space or dash."""
    kind = match.lastgroup or ""
    if kind in ("quoted", "single", "fraction"):
        return f'"{match[kind]}"'
    return {"kept": match[0], "space": " ", "minus": "-"}.get(kind, "")


def _normalised(value: Any, folder: Path, dotted_key: str = "") -> Any:
    """Give each key within a value its standard spelling, and make each file name start from the study's `folder`."""
    if isinstance(value, str) and dotted_key.endswith(_FILE_KEYS):
        return str(folder / value)
    if isinstance(value, list):
        return [_normalised(each, folder, dotted_key) for each in value]
    if not isinstance(value, dict):
        return value
    table: dict[str, Any] = {}
    for key, each in value.items():
        if folded(key) in table:
            raise StudyError("is given twice, in two spellings", key)
        table[folded(key)] = _normalised(each, folder, f"{dotted_key}.{folded(key)}")
    return table


def _explained(error: Exception, content: str) -> str:
    """Return the parser's message, with the line that it is about and a hint."""
    place = re.search(r"at line (\d+)", str(error))
    line = content.split("\n")[int(place[1]) - 1].strip() if place else ""
    if "\\" in line and line.isascii():
        hint = "; write a path with / or between single quotes"
    elif re.match(r"[^=#]*=\s*[+-]?\d+,\d", line):
        hint = "; write a decimal point, and a list between [ and ]"
    elif re.match(r"[^=#]*=\s*\[?\s*([A-Za-z]|[\d.-]+:)", line):
        hint = "; put text between quotes"
    else:
        hint = ""
    return f"{error}: {line[:80]}{hint}" if line else str(error)


def read_study_file(path: Path) -> tuple[dict[str, Any], str]:
    """Return a file's keys, and a warning that is empty unless a guessed encoding could change a key or a value."""
    text = decode(read_bytes(path, MAX_STUDY_FILE_BYTES), path)
    content = _TYPED.sub(_as_toml, text.content) + "\n"
    caution = f"{path} is not UTF-8 and was read as Windows-1252" if text.guessed else ""
    try:
        typed = tomllib.loads(content)
        return _normalised(typed, path.absolute().parent), "" if repr(typed).isascii() else caution
    except StudyError:
        raise
    except (ValueError, RecursionError) as error:
        problem = f"is not valid TOML: {_explained(error, content)}"
        if caution and not problem.isascii():
            raise StudyError(f"{caution}, in which it {problem}; save it as UTF-8") from None
        raise StudyError(f"{path} {problem}") from None
