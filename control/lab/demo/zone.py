"""The zone that the demo serves, and what it asks."""

from pathlib import Path

_TEXT = """\
$ORIGIN example.org.
$TTL 3600
@        SOA    ns1 hostmaster {serial} 7200 900 1209600 300
@        NS     ns1
@        MX     10 mail
ns1      A      192.0.2.1
mail     A      198.51.100.25
www      A      {address}
www      AAAA   2001:db8::80
shop     CNAME  www
*.users  TXT    "one record, any name"
lab      NS     ns.lab
ns.lab   A      203.0.113.53
"""

SWAPPED = "www.example.org."
ADDRESSES = {1: "198.51.100.80", 2: "203.0.113.80"}  # of SWAPPED, by serial
QUERIES = (
    (SWAPPED, "A"),
    ("example.org.", "MX"),
    ("shop.example.org.", "AAAA"),
    ("ada.users.example.org.", "TXT"),
    ("host.lab.example.org.", "A"),
    ("missing.example.org.", "A"),
    ("example.net.", "A"),
)
LOAD = (SWAPPED, "mail.example.org.", "ns1.example.org.")


def write_zone(path: Path, serial: int) -> None:
    """By renaming, so that a reload never reads half a file."""
    fresh = path.with_suffix(".new")
    fresh.write_text(_TEXT.format(serial=serial, address=ADDRESSES[serial]))
    fresh.replace(path)
