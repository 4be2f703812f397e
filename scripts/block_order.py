"""Put the blocks of LLVM's text form in the order in which they are likeliest to run.

The BPF back end cannot reverse a branch, so it keeps the source's order, in which each check that
passes jumps over the code for its failure. An ordinary answer then takes some eighty jumps.
"""

import re
from collections import defaultdict
from typing import TypeAlias

Edges: TypeAlias = dict[str, dict[str, float]]  # from each block: how likely each successor is

_FUNCTION = re.compile(r"^(define [^\n]*\{\n)(.*?)^\}", re.M | re.S)
_LABEL = re.compile(r"^(?=[\w.-]+:)", re.M)
_WEIGHTS = re.compile(r'^(!\d+) = !\{!"branch_weights"(.*)\}', re.M)
_RARE = "/* rare */"  # as `end_as` marks its block
_RARE_WEIGHT = 0.001


def _successors(
    block: str, blocks: dict[str, str], weights: dict[str, list[int]]
) -> dict[str, float]:
    targets = re.findall(r"label %([\w.-]+)", block)
    stated = re.search(r"^\s+(?:br |\]).*!prof (!\d+)", block, re.M)
    shares: dict[str, float] = defaultdict(float)
    for at, target in enumerate(targets):
        weight = weights[stated[1]][at] + 1 if stated else 1
        shares[target] += weight * (_RARE_WEIGHT if _RARE in blocks[target] else 1)
    return {target: share / sum(shares.values()) for target, share in shares.items()}


def _forward_order(entry: str, edges: Edges) -> list[str]:
    """Each block before its successors, but for those that close a loop."""
    order, seen, stack = [], {entry}, [(entry, iter(edges[entry]))]
    while stack:
        if (target := next(stack[-1][1], None)) is None:
            order.append(stack.pop()[0])
        elif target not in seen:
            seen.add(target)
            stack.append((target, iter(edges[target])))
    return order[::-1]


def _likeliest_order(entry: str, edges: Edges) -> list[str]:
    """Joins blocks into chains along the busiest edges first (Pettis and Hansen, 1990).

    An edge that closes a loop is never fallen through, which the verifier refuses before Linux 6.7.
    """
    place = {name: at for at, name in enumerate(_forward_order(entry, edges))}
    frequency: dict[str, float] = defaultdict(float, {entry: 1.0})
    traffic = []
    for name in place:
        onward = {to: share for to, share in edges[name].items() if place[to] > place[name]}
        for target, share in onward.items():
            flow = frequency[name] * share / sum(onward.values())
            frequency[target] += flow
            traffic.append((-flow, place[name], name, target))
    following: dict[str, str] = {}
    led: set[str] = set()
    for *_, name, target in sorted(traffic):
        if name not in following and target not in led:
            following[name] = target
            led.add(target)
    order = []
    for head in sorted(place.keys() - led, key=lambda name: (-frequency[name], place[name])):
        order.append(head)
        while order[-1] in following:
            order.append(following[order[-1]])
    return order


def reordered(module: str) -> str:
    """`module` was made with -fno-discard-value-names."""
    weights = {
        name: [int(number) % (1 << 32) for number in re.findall(r"i32 (-?\d+)", listed)]
        for name, listed in _WEIGHTS.findall(module)
    }

    def function(match: re.Match[str]) -> str:
        # Numbered values would have to stay in order.
        body = re.sub(r"(%|^)(\d+)(?=\b)", r"\1v\2", match[2], flags=re.M)
        blocks = {text.partition(":")[0]: text for text in _LABEL.split(body) if text.strip()}
        edges = {name: _successors(text, blocks, weights) for name, text in blocks.items()}
        order = _likeliest_order(next(iter(blocks)), edges)
        order += blocks.keys() - set(order)
        return (
            re.sub(r"%(\d+)\b", r"%v\1", match[1]) + "".join(map(blocks.__getitem__, order)) + "}"
        )

    # With text but no instruction, it would get a line number, which the kernel refuses.
    return _FUNCTION.sub(function, module).replace(_RARE, "")
