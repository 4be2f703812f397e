"""Write the benchmark's real shapes to a folder, to profile or test with them by hand.

Each shape gets its zones, SHAPE.toml for `hairpin serve --config`, SHAPE.queries for dnsperf, and
SHAPE.wire: the same queries with their flags and options, each after two bytes of length.
`hairpin bench --keep FOLDER` uses the same zones.
"""

import argparse
import json
from pathlib import Path

from hairpin.control.lab.bench.shapes import SHAPES, Shape, costly, mix


def write_shape(shape: Shape, folder: Path, scale: float, queries: int) -> None:
    count = shape.count(scale)
    (folder / f"{shape.name}.toml").write_text(
        "".join(
            f'[[zone]]\norigin = "{zone.origin}"\n'
            f"file = {json.dumps(str(zone.path.relative_to(folder)))}\n"
            for zone in shape.zones(folder, count)
        )
    )
    asks = shape.asks(count, queries)
    lines = (f"{name} {rtype.name}\n" for name, rtype in asks)
    (folder / f"{shape.name}.queries").write_text("".join(lines))
    (folder / f"{shape.name}.wire").write_bytes(
        b"".join((len(body) + 2).to_bytes(2) + b"\0\0" + body for body in mix.questions(asks))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--shape", action="append", choices=SHAPES, help="default: all three")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the zones' sizes")
    parser.add_argument("--queries", type=int, default=300_000, help="for each shape")
    parser.add_argument("--costly", type=int, metavar="COUNT", help="also write the costly zones")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.shape or SHAPES:
        write_shape(SHAPES[name], arguments.folder, arguments.scale, arguments.queries)
    for name in costly.COSTLY if arguments.costly else ():
        costly.zone(arguments.folder, name, arguments.costly)


if __name__ == "__main__":
    main()
