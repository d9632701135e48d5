"""How the store knows a study's tables: by all their keys, and a user's class also by its source."""

import ast
import hashlib
import inspect
import json
import textwrap
from collections.abc import Iterator
from typing import Any

from otfs_link.settings import Settings

_PLAIN_DEFAULTS = (int, float, complex, str)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _is_users(cls: type) -> bool:
    return issubclass(cls, Settings) and not cls.__module__.startswith("otfs_link.")


def keys_of(table: Settings) -> dict[str, Any]:
    """Every key that has a value, as JSON, and the name of a user's class."""
    keys = table._meaning() | {name: keys_of(value) for name, value in table if _is_users(type(value))}
    return keys | {"class": type(table).__name__} if _is_users(type(table)) else keys


def users_classes(table: Settings) -> Iterator[type[Settings]]:
    """The user's classes in a table, such as a receiver's and its waveform's."""
    if _is_users(type(table)):
        yield type(table)
    for _, value in table:
        if isinstance(value, Settings):
            yield from users_classes(value)


def _syntax(function: Any) -> ast.AST:
    """A function without its comments, docstrings and layout. It is empty where the source cannot be read."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, SyntaxError):
        return ast.Module([], [])
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return tree


def source_digest(cls: type[Settings]) -> str:
    """Of a user's class: its fields, its methods, and the functions and classes of their module that those name.

    Whatever else the class depends on shows in what a probe frame gives.
    """
    fields = {name: field.default for name, field in cls.model_fields.items()}
    texts = [f"{name} = {value!r}" if isinstance(value, _PLAIN_DEFAULTS) else name for name, value in fields.items()]
    found: list[Any] = [each for each in cls.__mro__ if _is_users(each)]
    for part in found:  # The list grows while it is read.
        if inspect.isclass(part):
            named = [getattr(each, "fget", getattr(each, "__func__", each)) for each in vars(part).values()]
        else:
            tree = _syntax(part)
            texts.append(ast.unparse(tree))
            named = [part.__globals__.get(node.id) for node in ast.walk(tree) if isinstance(node, ast.Name)]
        for each in named:
            is_code = inspect.isclass(each) or inspect.isfunction(each)
            if is_code and each.__module__ == part.__module__ and each not in found:
                found.append(each)
    return digest(sorted(texts))
