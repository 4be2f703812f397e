"""A hosting provider: many unsigned zones of 14 records, a file each."""

from pathlib import Path

from dns.rdatatype import RdataType as Type

from hairpin.control.lab.bench.zones import ZoneSource

from .mix import Ask, addresses, draw, labels

_PERCENTS = {
    ("{name}.test.", Type.A): 25,
    ("{name}.test.", Type.AAAA): 10,
    ("{name}.test.", Type.MX): 7,
    ("{name}.test.", Type.TXT): 5,
    ("{name}.test.", Type.NS): 5,
    ("www.{name}.test.", Type.A): 20,
    ("www.{name}.test.", Type.AAAA): 8,
    ("www.{name}.test.", Type.HTTPS): 8,
    ("{missing}.{name}.test.", Type.A): 12,
}


def _text(number: int, label: str) -> str:
    ipv4, ipv6 = addresses(2 * number)
    return f"""$ORIGIN {label}.test.
$TTL 3600
@ SOA ns1.hoster.example. hostmaster 1 7200 900 1209600 300
@ NS ns1.hoster.example.
@ NS ns2.hoster.example.
@ A {ipv4}
@ AAAA {ipv6}
@ MX 10 mail
@ MX 20 backup.hoster.example.
@ TXT "v=spf1 mx ip4:{ipv4} include:spf.hoster.example -all"
@ CAA 0 issue "ca.example"
www CNAME @
mail A {addresses(2 * number + 1)[0]}
_dmarc TXT "v=DMARC1; p=quarantine; rua=mailto:dmarc@{label}.test"
_submission._tcp SRV 0 1 587 mail
{"ftp" if number % 4 else "*"} CNAME @
"""


def write(folder: Path, count: int) -> None:
    for number, label in enumerate(labels(count, "hosting")):
        (folder / f"{label}.test.zone").write_text(_text(number, label))


def sources(folder: Path, count: int) -> list[ZoneSource]:
    return [
        ZoneSource(f"{label}.test.", folder / f"{label}.test.zone", f"mail.{label}.test.")
        for label in labels(count, "hosting")
    ]


def asks(size: int, count: int) -> list[Ask]:
    return draw(labels(size, "hosting"), _PERCENTS, count)
