"""Follow a running server through many updates into the exported Verilog, under traffic.

Every answer is compared with the XDP program's. Run it as root, from a checkout.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from hairpin.fpga_model.geometry import Geometry

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.fpga_following import follow_updates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=1000)
    parser.add_argument("--axi-lite", action="store_true")
    arguments = parser.parse_args()
    if os.geteuid() != 0:
        sys.exit("loading the XDP program needs root")
    with tempfile.TemporaryDirectory() as folder:
        geometry = Geometry(axi_lite=arguments.axi_lite)
        tally = follow_updates(Path(folder), geometry, arguments.updates)
    print("no answer differs")
    for name, count in tally.items():
        print(f"{count:>12,}  {name}")


if __name__ == "__main__":
    main()
