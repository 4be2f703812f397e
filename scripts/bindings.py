"""Turn a package's C interface into its typed `_c.py`, and into C that checks the result.

CONTRIBUTING.md says how the names and types carry over.
"""

import ctypes
import enum
import keyword
import runpy
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from c_declarations import KEYWORD_SCALARS, QUICK, SCALARS, Declarations, Unsupported, evaluate
from pycparser import c_ast

_PREAMBLE = '''"""Generated from C headers by scripts/build_native.py. Do not edit."""

from __future__ import annotations

import ctypes as _t
import enum as _enum
import typing as _typing

from hairpin.compiler import boundary as _boundary
'''
_PLAIN = {"c_bool": "bool", "c_float": "float", "c_double": "float"}
_AGGREGATES = (c_ast.Struct, c_ast.Union)


class Type(NamedTuple):
    ctype: str
    hint: str


_ADDRESS = Type("_t.c_size_t", "int")


def _identifier(name: str) -> str:
    return f"{name}_" if keyword.iskeyword(name) or name == "self" else name


def _class_name(node: Any) -> str:
    if not (node.name or "").startswith("hp_"):
        raise Unsupported(node, "a type that Python sees needs a name that starts with hp_")
    return "".join(word.capitalize() for word in node.name.split("_")[1:])


def _walk(node: Any) -> Iterator[Any]:
    """Children first, which is the order in which Python must define them."""
    for _, child in node.children():
        yield from _walk(child)
    yield node


class Bindings:
    """Give it each package after those beneath it."""

    def __init__(self, root: Path) -> None:
        boundary = SimpleNamespace(**runpy.run_path(str(root / "compiler/boundary.py")))
        # The classes are run here as they are written, so the sizes asserted are the real ones.
        self._scope: dict[str, Any] = {"_t": ctypes, "_enum": enum, "_boundary": boundary}
        self._scope["_typing"] = SimpleNamespace(TYPE_CHECKING=False)
        self._homes: dict[str, str] = {}  # the package that defines each class
        self._constants: dict[str, int] = {}

    def generate(self, package: str, declarations: Declarations) -> tuple[str, str]:
        """Returns the Python module, and the C that asserts what it says."""
        self._package, self._packed = package, declarations.packed
        self._imports: set[str] = set()
        self._python: list[str] = []
        self._checks: list[str] = []
        public = [
            node for node in declarations.nodes if "static" not in getattr(node, "storage", ())
        ]
        parts = [part for node in public for part in _walk(node)]
        for part in parts:
            if isinstance(part, c_ast.Enum) and part.values:
                self._enum(part)
            elif isinstance(part, _AGGREGATES) and part.decls is not None:
                self._structure(part)
        for part in parts:
            if isinstance(part, c_ast.Struct) and part.name.startswith("hp_"):
                self._opaque(part)
        for name, expression in declarations.macros():
            with suppress(Unsupported):
                self._python.append(self._constant(name, self._value(expression), "HP_"))
        self._functions([n for n in public if isinstance(getattr(n, "type", 0), c_ast.FuncDecl)])
        imports = [f"from hairpin.{self._homes[name]}._c import {name}" for name in self._imports]
        python = [_PREAMBLE, *sorted(imports), *self._python]
        return "\n".join(python) + "\n", "\n".join(self._checks) + "\n"

    def _assert(self, expression: str, value: int) -> None:
        literal = f"{value}ULL" if value >= 0 else f"{value}LL"
        self._checks.append(
            f'_Static_assert((__int128)({expression}) == {literal}, "Python has {value}");'
        )

    def _value(self, node: Any) -> int:
        return evaluate(
            node,
            self._constants,
            lambda of: ctypes.sizeof(eval(self._stored(of).ctype, self._scope)),
        )

    def _constant(self, name: str, value: int, prefix: str) -> str:
        self._assert(name, value)
        short = name.removeprefix(prefix) if name.startswith(prefix) else name.removeprefix("HP_")
        return f"{'_' * short[0].isdigit()}{short} = {value}"

    def _define(self, name: str, base: str, body: list[str]) -> Any:
        text = "\n    ".join([f"\n\nclass {name}({base}):", *body]) + "\n"
        exec(f"from __future__ import annotations{text}", self._scope)
        self._python.append(text)
        self._homes[name] = self._package
        return self._scope[name]

    def _enum(self, node: Any) -> None:
        value, lines = -1, []
        for member in node.values.enumerators:
            value = self._value(member.value) if member.value else value + 1
            self._constants[member.name] = value
            lines.append(self._constant(member.name, value, f"{node.name or 'hp'}_".upper()))
        if node.name:
            self._define(_class_name(node), "_enum.IntEnum", lines)
        else:
            self._python += lines

    def _structure(self, node: Any) -> None:
        name, kind = _class_name(node), type(node).__name__
        if self._homes.get(name) == self._package:  # `struct x {...} a, b` is walked twice
            return
        members = {}
        for member in node.decls:
            if member.bitsize or not member.name:
                raise Unsupported(member, "bit fields and nameless members have no binding")
            members[member.name] = self._stored(member.type)
        hints = [f"{_identifier(member)}: {of.hint}" for member, of in members.items()]
        fields = [f'("{_identifier(member)}", {of.ctype}),' for member, of in members.items()]
        body = ["__slots__ = ()", *["_pack_ = 1", '_layout_ = "ms"'] * (node.name in self._packed)]
        body += ["_fields_ = (", *(f"    {field}" for field in fields), ")"]
        body += ["if _typing.TYPE_CHECKING:", *(f"    {hint}" for hint in hints)]
        body.append(f"    def __init__(self, {' = ..., '.join(hints)} = ...) -> None: ...")
        made = self._define(name, "_t.Union" if kind == "Union" else "_t.Structure", body)
        tag = f"{kind.lower()} {node.name}"
        self._assert(f"sizeof({tag})", ctypes.sizeof(made))
        for member in members:
            field = getattr(made, _identifier(member))
            self._assert(f"__builtin_offsetof({tag}, {member})", field.offset)
            if field.size:
                self._assert(f"sizeof((({tag} *)0)->{member})", field.size)

    def _opaque(self, node: Any) -> None:
        if _class_name(node) not in self._homes:
            self._define(_class_name(node), "_boundary.Opaque", ["__slots__ = ()"])

    def _class(self, node: Any) -> str:
        name = _class_name(node)
        if name not in self._homes:
            raise Unsupported(node, f"{node.name} is not defined in a header that ends in _api.h")
        if self._homes[name] != self._package:
            self._imports.add(name)
        return name

    def _stored(self, node: Any) -> Type:
        """As a structure's member."""
        if isinstance(node, c_ast.PtrDecl):
            return _ADDRESS
        if isinstance(node, c_ast.ArrayDecl):
            element, count = self._stored(node.type), self._value(node.dim) if node.dim else 0
            inner = element.hint if isinstance(node.type, c_ast.ArrayDecl) else element.ctype
            return Type(f"{element.ctype} * {count}", f"_t.Array[{inner}]")
        if isinstance(node.type, _AGGREGATES):
            return Type(self._class(node.type), self._class(node.type))
        if isinstance(node.type, c_ast.Enum):
            return Type("_t.c_int", "int")
        spelling = " ".join(node.type.names)
        if not (scalar := (SCALARS | KEYWORD_SCALARS).get(spelling)):
            raise Unsupported(node, f"`{spelling}` has no binding; use the types of types.h")
        return Type(f"_t.{scalar}", _PLAIN.get(scalar, "int"))

    def _passed(self, node: Any, *, result: bool) -> Type:
        """As a function's argument or result."""
        if isinstance(node, (c_ast.PtrDecl, c_ast.ArrayDecl)):
            target = node.type.type if isinstance(node.type, c_ast.TypeDecl) else None
            if not isinstance(target, _AGGREGATES):
                return _ADDRESS if result else Type("_t.c_void_p", "_boundary.Pointer")
            name = self._class(target)
            if issubclass(self._scope[name], ctypes.c_void_p):
                return Type(name, f"{name} | None")
            several = "" if result else f" | _t.Array[{name}]"
            return Type(f"_t.POINTER({name})", f"{name}{several} | None")
        if isinstance(node.type, c_ast.Enum):
            name = self._class(node.type)
            return Type(name if result else "_t.c_int", name)
        if getattr(node.type, "names", None) == ["void"]:
            return Type("None", "None")
        return self._stored(node)

    def _functions(self, nodes: list[Any]) -> None:
        stubs, bound = [], []
        for node in nodes:
            if not node.name.startswith("hp_"):
                raise Unsupported(node, "a function that Python sees must start with hp_")
            name, result = _identifier(node.name[3:]), self._passed(node.type.type, result=True)
            given = [each for each in node.type.args.params if each.name]
            if len(given) < len(node.type.args.params) and (
                self._passed(node.type.args.params[0].type, result=False).hint != "None" or given
            ):
                raise Unsupported(node, "every parameter needs a name")
            types = {_identifier(p.name): self._passed(p.type, result=False) for p in given}
            hints = "".join(f"{each}: {of.hint}, " for each, of in types.items()) + "/" * bool(
                types
            )
            stubs.append(f"    def {name}({hints}) -> {result.hint}: ...")
            signature = ", ".join(of.ctype for of in (result, *types.values()))
            quick = QUICK in node.funcspec
            bound.append(f'    {name} = _library.function("{node.name}", {quick}, {signature})')
        if nodes:
            self._python += ["\nif _typing.TYPE_CHECKING:", *stubs, "else:"]
            self._python += ["    _library = _boundary.Library(__file__)", *bound]
            # The linker then insists that each is defined.
            names = ", ".join(node.name for node in nodes)
            self._checks.append(f"void *const hp_bound_functions[] = {{{names}}};")
