"""An organisation: one unsigned zone of hosts, aliases to them, and mail domains."""

import random
from pathlib import Path

from dns.rdatatype import RdataType as Type

from hairpin.control.lab.bench.zones import ORIGIN, ZoneSource, apex

from .mix import Ask, addresses, draw, labels

_FILE = "organisation.zone"
_PERCENTS = {
    ("{name}." + ORIGIN, Type.A): 50,
    ("{name}." + ORIGIN, Type.AAAA): 25,
    ("{name}." + ORIGIN, Type.HTTPS): 8,
    ("{name}." + ORIGIN, Type.MX): 4,
    ("{name}." + ORIGIN, Type.TXT): 3,
    ("{missing}." + ORIGIN, Type.A): 10,
}


def write(folder: Path, count: int) -> None:
    chance, names = random.Random("organisation"), labels(count, "organisation")
    hosts = names[::2]
    with (folder / _FILE).open("w") as file:
        file.write(apex(ORIGIN))
        for number, name in enumerate(names):
            ipv4, ipv6 = addresses(number)
            if number % 2 == 0:
                file.write(f"{name} A {ipv4}\n{name} AAAA {ipv6}\n")
            elif number % 4 == 1:
                file.write(f"{name} CNAME {chance.choice(hosts)}\n")
            else:
                file.write(f"{name} MX 10 {chance.choice(hosts)}\n")
                file.write(f'{name} TXT "v=spf1 mx ip4:{ipv4} -all"\n')


def sources(folder: Path, count: int) -> list[ZoneSource]:
    return [ZoneSource(ORIGIN, folder / _FILE, f"{labels(1, 'organisation')[0]}.{ORIGIN}")]


def asks(size: int, count: int) -> list[Ask]:
    return draw(labels(size, "organisation"), _PERCENTS, count)
