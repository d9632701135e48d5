"""How the store knows a study's tables: by all their keys, and a user's class also by its source."""

import ast
import functools
import hashlib
import inspect
import json
import re
import tokenize
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from otfs_link.base.settings import Settings
from otfs_link.phy.receivers.base import Receiver

_ADDRESS = re.compile(r" at 0x\w+")


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _is_users(cls: type) -> bool:
    return issubclass(cls, Settings) and not cls.__module__.startswith("otfs_link.")


def _keys_of(table: Settings) -> dict[str, Any]:
    """Return every key that has a value, as JSON, and the name of a user's class."""
    keys = table._meaning() | {name: _keys_of(value) for name, value in table if _is_users(type(value))}
    return keys | {"class": type(table).__name__} if _is_users(type(table)) else keys


def _users_classes(table: Settings) -> Iterator[type[Settings]]:
    """Yield the user's classes in a table, such as a receiver's and its waveform's."""
    if _is_users(type(table)):
        yield type(table)
    for _, value in table:
        if isinstance(value, Settings):
            yield from _users_classes(value)


def _syntax(function: Any) -> ast.AST:
    """Parse a function, without its comments, docstrings and layout. Without its source, the tree is empty."""
    try:
        source = inspect.getsource(function)
        # A method cannot be dedented where a comment or a text within it starts at the margin.
        tree = ast.parse("if True:\n" * source[:1].isspace() + source)
    except (OSError, SyntaxError, tokenize.TokenError):
        return ast.Module([], [])
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return tree


def _unwrapped(member: Any) -> Any:
    """Return the function behind a property, a class method or a decorator, such as a cache."""
    if isinstance(member, property):
        return member.fget
    if isinstance(member, functools.cached_property):
        return member.func
    return inspect.unwrap(member) if inspect.getattr_static(member, "__wrapped__", None) else member


def source_digest(cls: type[Settings]) -> str:
    """Hash a user's class: its fields, its methods, and the functions and classes of their module that those name.

    Whatever else the class depends on shows in what a probe frame gives.
    """
    texts = [_ADDRESS.sub("", f"{name} = {field.default!r}") for name, field in cls.model_fields.items()]
    found: list[Any] = [each for each in cls.__mro__ if _is_users(each)]
    for part in found:  # The list grows while it is read.
        if inspect.isclass(part):
            named = list(vars(part).values())
        else:
            tree = _syntax(part)
            texts.append(ast.unparse(tree))
            named = [part.__globals__.get(node.id) for node in ast.walk(tree) if isinstance(node, ast.Name)]
        for each in map(_unwrapped, named):
            is_code = inspect.isclass(each) or inspect.isfunction(each)
            if is_code and each.__module__ == part.__module__ and each not in found:
                found.append(each)
    return digest(sorted(texts))


class Identity(NamedTuple):
    """The fields of a `Curve` that say what it simulates."""

    meaning: dict[str, Any]
    given: list[str]
    code: dict[str, str]

    @property
    def key(self) -> str:
        return digest([self.meaning, self.code])

    def with_table(self, name: str, table: Settings, digest_of: Callable[[type[Settings]], str]) -> "Identity":
        """Add a table's keys, and the digests of the user's classes in it. A receiver's name decides no frame."""
        keys = _keys_of(table)
        if isinstance(table, Receiver):
            keys = {key: value for key, value in keys.items() if key != "name"} | {"kind": table.kind}
        left_out = type(table).model_fields.keys() - table.model_fields_set
        meaning = self.meaning | {f"{name}.{key}": value for key, value in keys.items()}
        given = self.given + [f"{name}.{key}" for key in keys if key not in left_out]
        return Identity(meaning, given, self.code | {cls.__name__: digest_of(cls) for cls in _users_classes(table)})
