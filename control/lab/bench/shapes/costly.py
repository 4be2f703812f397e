"""Small zones in which a naive compiler's work grows faster than the zone."""

import random
from collections.abc import Callable, Iterator
from pathlib import Path

from hairpin.control.lab.bench.zones import ZoneSource, bare_apex, kept

from .mix import addresses

_REVERSE = "0.0.0.0.0.0.0.0.8.b.d.0.1.0.0.2.ip6.arpa."
_UNASSIGNED_TYPES = [*range(1000, 32768), *range(32770, 65280)]


def _reverse(count: int) -> Iterator[str]:
    chance = random.Random("reverse")
    for number in range(count):
        yield f"{'.'.join(chance.randbytes(8).hex())} PTR host{number}.example.org.\n"


def _many_types(count: int) -> Iterator[str]:
    """As many at one name as there are, and the rest at the next."""
    for number in range(count):
        owner, position = divmod(number, len(_UNASSIGNED_TYPES))
        yield f"all{owner} TYPE{_UNASSIGNED_TYPES[position]} \\# 1 2a\n"


def _repeated(pattern: str) -> Callable[[int], Iterator[str]]:
    # A set cannot hold 65,536 records, so the addresses come round again before that.
    return lambda count: (
        pattern.format(n=number, address=addresses(number % 50_000)[0]) for number in range(count)
    )


COSTLY: dict[str, Callable[[int], Iterator[str]]] = {
    "reverse": _reverse,
    "blocklist": _repeated("ads{n}.invalid CNAME .\n*.ads{n}.invalid CNAME .\n"),
    "deep": _repeated("x." * 118 + "h{n} A {address}\n"),
    "aliases-to-one-set": _repeated("alias{n} CNAME pool\npool A {address}\n"),
    "shared-glue": _repeated("child{n} NS ns.child0\nns.child0 A {address}\n"),
    "shared-mx": _repeated("domain{n} MX 10 mail\nmail A {address}\n"),
    "dnames-to-one-tree": _repeated("old{n} DNAME new\nhost{n}.new A {address}\n"),
    "many-types": _many_types,
}


def zone(store: Path, shape: str, count: int) -> ZoneSource:
    """Written under `store`, unless an earlier run left it there."""
    origin = _REVERSE if shape == "reverse" else "example."

    def write(folder: Path) -> None:
        with (folder / "costly.zone").open("w") as file:
            file.write(bare_apex(origin))
            file.writelines(COSTLY[shape](count))

    return ZoneSource(origin, kept(store, f"{shape}-{count}", write) / "costly.zone", origin)
