"""Read the declarations of preprocessed C headers, for bindings.py."""

import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from pycparser import c_ast, c_parser

SCALARS = {
    **{
        f"{sign}{bits}": f"c_{kind}{bits}"
        for bits in (8, 16, 32, 64)
        for sign, kind in (("u", "uint"), ("s", "int"))
    },
    **{
        f"{kind}{bits}_t": f"c_{kind}{bits}" for bits in (8, 16, 32, 64) for kind in ("uint", "int")
    },
    "size_t": "c_size_t",
    "bool": "c_bool",
}
KEYWORD_SCALARS = {
    "_Bool": "c_bool",
    "char": "c_uint8",
    "int": "c_int",
    "unsigned": "c_uint",
    "unsigned int": "c_uint",
    "long": "c_long",
    "float": "c_float",
    "double": "c_double",
}
# No function that Python calls can be this, so the parser's slot for it is free.
QUICK = "_Noreturn"

_TYPEDEFS = "".join(f"typedef int {name};" for name in SCALARS)
_ATTRIBUTE = re.compile(r"__attribute__\s*\(\((?:[^()]|\([^()]*\))*\)\)")
_PACKED = re.compile(r"struct\s+__attribute__\s*\(\(packed\)\)\s+(\w+)")
_BINARY: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.floordiv,
    "%": operator.mod,
    "<<": operator.lshift,
    ">>": operator.rshift,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
}
_UNARY: dict[str, Callable[[int], int]] = {"-": operator.neg, "+": operator.pos, "~": operator.inv}


class Unsupported(Exception):
    def __init__(self, node: Any, problem: str) -> None:
        super().__init__(f"{node.coord}: {problem}")


def probe(headers: Collection[Path]) -> str:
    """C that, once preprocessed, shows the headers and what their `HP_` macros stand for."""
    lines = [f'#include "{header}"' for header in headers]
    for header in headers:
        for name in re.findall(r"(?m)^#define (HP_\w+)[ \t]+\S", header.read_text()):
            lines.append(f'@ "{name}" {name}')
    return "\n".join(lines) + "\n"


def _without_bodies(text: str) -> str:
    """Inline functions may use extensions that the parser lacks."""
    kept, depth = [], 0
    for piece in re.split(r"('(?:\\.|[^'\\\n])'|\"(?:\\.|[^\"\\\n])*\"|\)\s*\{|[{}])", text):
        opens_body = piece.startswith(")") and piece.endswith("{")
        if depth:
            depth += (opens_body or piece == "{") - (piece == "}")
            kept.append("\n" * piece.count("\n"))
        else:
            depth = int(opens_body)
            kept.append(piece[:-1] + ";" if opens_body else piece)
    return "".join(kept)


class Declarations:
    """What `headers` themselves declare in the preprocessor's output for their `probe`."""

    def __init__(self, output: str, headers: Collection[Path]) -> None:
        wanted, inside, lines = {header.resolve() for header in headers}, False, []
        for line in output.splitlines():
            if marker := re.match(r'# \d+ "(.*)"', line):
                inside, line = Path(marker[1]).resolve() in wanted, marker[0]
            if inside:
                lines.append(line)
        text = "\n".join(lines)
        self.packed = set(_PACKED.findall(text))
        source = _TYPEDEFS + "\n" + _without_bodies(_ATTRIBUTE.sub("", text)) + "\n"
        self.nodes: list[Any] = c_parser.CParser().parse(source).ext[len(SCALARS) :]
        self._macros = re.findall(r'(?m)^@ "(\w+)" (.*)', output)

    def macros(self) -> Iterator[tuple[str, Any]]:
        """Those that are expressions."""
        for name, text in self._macros:
            try:
                yield name, c_parser.CParser().parse(f"{_TYPEDEFS} int x = {text};").ext[-1].init
            except c_parser.ParseError:
                continue


def evaluate(node: Any, constants: Mapping[str, int], size_of: Callable[[Any], int]) -> int:
    """Without C's wrapping: the build's assertions catch a value that depends on it."""

    def value(part: Any) -> int:
        return evaluate(part, constants, size_of)

    if isinstance(node, c_ast.Constant) and node.type.endswith("int"):
        digits = node.value.rstrip("uUlL")
        return int(digits, 8 if re.fullmatch(r"0\d+", digits) else 0)
    if isinstance(node, c_ast.Constant) and node.type == "char" and len(node.value) == 3:
        return ord(node.value[1])
    if isinstance(node, c_ast.ID) and node.name in constants:
        return constants[node.name]
    if isinstance(node, c_ast.BinaryOp) and node.op in _BINARY:
        return _BINARY[node.op](value(node.left), value(node.right))
    if isinstance(node, c_ast.UnaryOp) and node.op in _UNARY:
        return _UNARY[node.op](value(node.expr))
    if isinstance(node, c_ast.UnaryOp) and isinstance(node.expr, c_ast.Typename):
        return size_of(node.expr.type)
    if isinstance(node, c_ast.Cast):
        return value(node.expr)
    raise Unsupported(node, "this is not an integer that the bindings can work out")
