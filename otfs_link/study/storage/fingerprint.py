"""A digest of a user's class: its code, and the functions, classes and constants of hers that it reaches.

Code is taken as its syntax tree, which is the same under every Python and has no comments. Where there is no
source, or the file has changed since it was imported, it is taken as compiled.
"""

import __future__

import ast
import dis
import functools
import hashlib
import inspect
import json
import linecache
import site
import sys
import sysconfig
import types
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_TOOLKIT = ("otfs_link", "otfs_jit", "codes")
_MUTATORS = {"append", "extend", "insert", "add", "update", "setdefault", "pop", "remove", "clear", "fill"}
_MOST_DEPTH = 40  # a checkout of a large library looks like the user's own code
_UNSPOKEN = {"annotation", "returns", "kind", "type_comment"}


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def in_toolkit(value: Any) -> bool:
    return (getattr(value, "__module__", None) or "").partition(".")[0] in _TOOLKIT


def compiled(value: Any) -> Any:
    """Compiled code, without line numbers or paths. Stores of format 1 hold digests of exactly this."""
    if isinstance(value, types.CodeType):
        return [value.co_code.hex(), value.co_names, compiled(value.co_consts)]
    if isinstance(value, tuple):
        return [compiled(each) for each in value]
    return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


@functools.lru_cache(maxsize=64)
def _definitions(source: str, flags: int) -> tuple[set[tuple[int, str]], dict[tuple[int, str], list[ast.AST]]]:
    """A file's functions: by first line and digest as compiled, and as syntax by first line and name."""
    trees: dict[tuple[int, str], list[ast.AST]] = {}
    try:
        module = ast.parse(source)
        # A notebook compiles each statement by itself, and that can give other instructions.
        parts = module, *(ast.Module([statement], []) for statement in module.body)
        made = [each for part in parts for each in _nested(compile(part, "", "exec", flags, dont_inherit=True))]
    except SyntaxError:
        return set(), trees
    for node in ast.walk(module):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            line = min(each.lineno for each in [node, *getattr(node, "decorator_list", ())])
            trees.setdefault((line, getattr(node, "name", "<lambda>")), []).append(node)
    return {(each.co_firstlineno, digest(compiled(each))) for each in made}, trees


def _syntax(code: types.CodeType, names: dict[str, Any]) -> ast.AST | None:
    """The statement that defines a function, if its source still compiles to that function."""
    linecache.checkcache(code.co_filename)
    source = "".join(linecache.getlines(code.co_filename, names))
    made, trees = _definitions(source, code.co_flags & __future__.annotations.compiler_flag)
    found = trees.get((code.co_firstlineno, code.co_name), [])
    return found[0] if len(found) == 1 and (code.co_firstlineno, digest(compiled(code))) in made else None


def _spelled(node: Any) -> Any:
    """Without docstrings and annotations, nor the empty fields and texts that later Pythons add."""
    if isinstance(node, list):
        return [_spelled(each) for each in node if not _is_idle(each)]
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if not isinstance(node, ast.AST):
        return node
    fields = {name: value for name, value in ast.iter_fields(node) if name not in _UNSPOKEN and value}
    if isinstance(node, ast.JoinedStr):
        fields["values"] = [each for each in node.values if getattr(each, "value", None) != ""]
    return [type(node).__name__, {name: _spelled(value) for name, value in fields.items()}]


def _is_idle(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _changed_in_place(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        stores = isinstance(node, ast.Subscript) and not isinstance(node.ctx, ast.Load)
        if stores or getattr(node, "attr", None) in _MUTATORS or getattr(node, "arg", None) == "out":
            target: Any = getattr(node, "value", None)
            while isinstance(target, ast.Subscript):
                target = target.value
            yield getattr(target, "id", None) or getattr(target, "attr", "")


def _is_installed(package: str, file: str) -> bool:
    """Whether Python or an installer put it there, into any folder."""
    if file.startswith(("<frozen", sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())):
        return True
    homes = [folder.parent for folder in Path(file).parents if folder.name == package] or [Path(file).parent]
    return Path(file).is_absolute() and _has_records(homes[-1])


@functools.cache
def _has_records(folder: Path) -> bool:
    return any(folder.glob("*.dist-info"))


class _Walk:
    def __init__(self, packages: set[str], state: set[str]) -> None:
        self._packages = packages
        self._seen = set[int]()
        self._depth = 0
        self._is_installed = functools.cache(_is_installed)
        self.state = state
        """Names that the code itself changes, such as counters and caches. Their values say nothing of it."""

    def _is_users(self, module: str | None, file: str | None = None) -> bool:
        package = (module or "").partition(".")[0]
        if package in _TOOLKIT or package in sys.builtin_module_names:
            return False
        file = file or getattr(sys.modules.get(module or ""), "__file__", None) or ""
        return package in self._packages or not self._is_installed(package, file)

    def named(self, values: dict[str, Any], used: list[str] | None = None) -> dict[str, Any]:
        names = [name for name in sorted(values) if name not in self.state or callable(values[name])]
        found = {name: self.of(values[name], used) for name in names}
        return {name: value for name, value in found.items() if value is not None}

    def of(self, value: Any, used: list[str] | None = None) -> Any:
        """None for what belongs to a library. Of a module, only the attributes in `used` count."""
        if value is None or isinstance(value, int | float | complex | str | bytes | range):
            return ascii(value)
        if hasattr(type(value), "__array_interface__") and not value.dtype.hasobject:
            return [value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
        if id(value) in self._seen or self._depth == _MOST_DEPTH:
            return None
        self._seen.add(id(value))
        self._depth += 1
        try:
            return self._compound(value, used or [])
        finally:
            self._depth -= 1
            if not isinstance(value, type | types.FunctionType):
                self._seen.remove(id(value))

    def _compound(self, value: Any, used: list[str]) -> Any:
        if isinstance(value, tuple | list):
            return [self.of(each) for each in value]
        if isinstance(value, dict):
            return [[self.of(key), self.of(each)] for key, each in value.items()]
        if isinstance(value, set | frozenset):
            return sorted(json.dumps(self.of(each)) for each in value)
        if isinstance(value, types.ModuleType):
            members = {name: vars(value)[name] for name in used if name in vars(value)}
            return self.named(members, used) if self._is_users(value.__name__) else None
        if isinstance(value, type):
            return [self._members(cls) for cls in value.__mro__ if self._is_users(cls.__module__)] or None
        if isinstance(value, functools.partial):
            return self.of((value.func, value.args, value.keywords))
        if isinstance(value, types.FunctionType):
            module = value.__globals__.get("__name__")  # a library's wrapper borrows the __module__ that it wraps
            if self._is_users(module, value.__code__.co_filename):
                return self._function(value)
        for inner in "__wrapped__", "__func__", "fget", "func", "py_func", "pyfunc":
            if inspect.getattr_static(value, inner, None) is not None:
                return self.of(getattr(value, inner))
        return self.of(type(value))

    def _members(self, cls: type) -> dict[str, Any]:
        members = {name: each.default for name, each in vars(cls).get("__private_attributes__", {}).items()}
        for name, member in vars(cls).items():
            file = inspect.unwrap(member).__code__.co_filename if inspect.isfunction(member) else "<string>"
            generated = name.startswith("__") and (file == "<string>" or name.startswith("__annotate"))
            if not generated and name not in ("model_config", "_field_defaults"):
                members[name] = member
        return self.named(members)

    def _function(self, function: types.FunctionType) -> Any:
        code = function.__code__
        names = function.__globals__
        steps = [step for each in _nested(code) for step in dis.get_instructions(each)]
        self.state |= {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_ATTR")}
        self.state |= {step.argval for step in steps if step.opname == "STORE_DEREF"} & set(code.co_freevars)
        values = {step.argval: names.get(step.argval, type) for step in steps if step.opname == "LOAD_GLOBAL"}
        used = [name for each in _nested(code) for name in each.co_names]
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if cell != types.CellType():
                values[name] = cell.cell_contents
        if (tree := _syntax(code, names)) is not None:
            self.state.update(_changed_in_place(tree))
        elif any(step.opname == "STORE_SUBSCR" or step.argval in tuple(_MUTATORS) for step in steps):
            self.state.update(name for name, value in values.items() if hasattr(value, "__setitem__"))
        defaults = self.of((function.__defaults__, function.__kwdefaults__))
        return [compiled(code) if tree is None else _spelled(tree), defaults, self.named(values, used)]


def fingerprint(cls: type, extra: Any = None) -> str:
    packages = {each.__module__.partition(".")[0] for each in cls.__mro__ if not in_toolkit(each)}
    packages -= {"pydantic", *sys.stdlib_module_names - {"__main__"}}
    state: set[str] = set()
    with warnings.catch_warnings(action="ignore"):  # of the user's source, when it is compiled again
        _Walk(packages, state).of(cls)  # learns the state
        return digest([_Walk(packages, state).of(cls), extra])[:8]
