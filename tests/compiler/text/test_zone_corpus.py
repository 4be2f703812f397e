"""Real and generated zones give the records that BIND reads from them."""

import csv
import json
import subprocess

import pytest

from hairpin.compiler.text.zonefile import ZoneError, parse_zone, read_zone
from hairpin.compiler.zone.name import from_text
from support.shared import DATA, needs_data
from support.zone_text import HEAD, dnspython_records, records_of


def bind_records(path, origin):
    command = ["named-compilezone", "-q", "-i", "none", "-k", "ignore", "-o", "-", origin, path]
    return dnspython_records(subprocess.check_output(command, cwd=path.parent, text=True), origin)


@needs_data
def test_public_zones_load_exactly_when_bind_loads_them():
    with open(DATA / "zones/index.tsv") as index:
        rows = list(csv.DictReader(index, delimiter="\t"))
    assert rows
    for row in rows:
        path, origin = DATA / "zones" / row["file"], row["origin"]
        if row["named-checkzone"] != "ok":
            with pytest.raises(ZoneError, match="no SOA"):
                read_zone(path, from_text(origin))
            continue
        expected = bind_records(path, origin)
        assert records_of(read_zone(path, from_text(origin)).zone) == expected, path
        assert records_of(read_zone(path).zone) == expected, path


@needs_data
def test_the_root_zone():
    path = DATA / "root/root-2026010500.zone"
    records = records_of(read_zone(path).zone)
    assert len(records) == 24_977
    assert records == bind_records(path, ".")


@needs_data
def test_every_ferret_zone_loads():
    with open(DATA / "ferret/valid.jsonl") as lines:
        cases = [json.loads(line) for line in lines]
    assert len(cases) == 9505
    for case in cases:
        zone = parse_zone(case["zone"]).zone
        count = sum(len(rrset.rdatas) for _, rrset in zone.rrsets())
        assert count == len(set(case["zone"].strip().splitlines())), case["id"]


def test_directives_mean_what_they_do_in_bind(tmp_path):
    (tmp_path / "part").write_text("  TXT inherited\n$TTL 77\n$ORIGIN deep\nin A 192.0.2.2\n")
    modifiers = [f"${{3,{width},{base}}}x" for base in "doxXnN" for width in range(8)]
    path = tmp_path / "main"
    path.write_text(
        HEAD
        + "".join(f"$GENERATE 0-600/299 $.m{n} TXT {m}\n" for n, m in enumerate(modifiers))
        + r"""
a A 192.0.2.1
$INCLUDE part sub
  TXT after
$GENERATE 1-2 $$x$ 60 IN TXT a\$$$b$
  MX 1 after-generate
$GENERATE 1-2 q$ TXT "two $"
$GENERATE 1-2 r$ TXT "\"one $\" \065"
$GENERATE 1-2 s${-1} IN 1h MX "$ Mail$"
$GENERATE 10-11 ${0,3,n} PTR host-$.
"""
    )
    assert records_of(read_zone(path).zone) == bind_records(path, "example.org.")
