"""Compare the FPGA design with the XDP program over many generated frames.

Run it as root, from a checkout.
"""

import argparse
import os
import sys
from collections import Counter
from pathlib import Path

from hairpin.fpga_model.bench import Traffic, simulate
from hairpin.fpga_model.measure import Link
from hairpin.fpga_model.zone_files import read_zones

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.fpga_frames import SETTINGS, FrameMaker, Sample
from support.fpga_mix import root_mix
from support.fpga_reference import compare, reference, tables_for
from support.fpga_zones import mixed_zones

_BATCH = 10_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zones", nargs="*", help="default: the test suite's zones")
    parser.add_argument("--frames", type=int, default=100_000)
    parser.add_argument("--width", type=int, default=64)
    parser.add_argument("--root-mix", action="store_true", help="send what a root server gets")
    arguments = parser.parse_args()
    if os.geteuid() != 0:
        sys.exit("loading the XDP program needs root")
    zones = list(read_zones(arguments.zones).values()) or mixed_zones()
    tables = tables_for(zones, width=arguments.width)
    fates: Counter[str] = Counter()
    counters: Counter[str] = Counter()
    with reference(zones) as expected:
        for seed, start in enumerate(range(0, arguments.frames, _BATCH)):
            count = min(_BATCH, arguments.frames - start)
            if arguments.root_mix:
                samples = [Sample(each, True) for each in root_mix(zones[0], count, seed)]
            else:
                samples = FrameMaker(zones, seed).samples(count)
            run, tally = compare(tables, samples, expected, seed)
            fates += tally
            counters.update(run.counters)
    print(f"{arguments.frames:,} frames at {arguments.width} bits; no answer differs")
    for name, count in (*sorted(fates.items()), *counters.items()):
        print(f"{count:>12,}  {name}")
    if arguments.root_mix:
        link = Link()
        traffic = Traffic([each.frame for each in samples], rx=link.pace, tx=link.pace)
        share = link.share(simulate(tables, SETTINGS, traffic))
        print(f"{tables.geometry}\nback to back, the answers take {share:.1%} of line rate")


if __name__ == "__main__":
    main()
