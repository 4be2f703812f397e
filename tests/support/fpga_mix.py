"""Queries in the proportions that a public capture at a root-like server had."""

import random
import string

from hairpin.compiler.zone.name import ROOT, from_text
from hairpin.compiler.zone.rrset import AAAA, DNSKEY, DS, NS, A
from hairpin.fpga_model.workload import frame, query
from support.fpga_frames import SETTINGS

_JUNK = ("local", "home", "lan", "internal", "localdomain", "corp", "dhcp", "belkin", "invalid")
_OPTIONS = ((10, b"12345678"), (10, b"87654321"), (8, b"\0\1\x18\0\xc0\0\2"), (3, b""))


def root_mix(zone, count, seed=0):
    """63% are for missing names, two thirds of them with DO; 8% are referrals without EDNS.

    1.5% have options. The capture's summary says no more, so the rest is made up: referrals, DS
    and the apex, with EDNS.
    """
    r = random.Random(seed)
    children = [name for name, rrset in zone.rrsets() if rrset.rtype == NS and name != ROOT]

    def label():
        return "".join(r.choices(string.ascii_lowercase, k=r.randint(7, 15)))

    def made():
        kind, size, do = r.random(), r.choice((512, 1232, 1232, 1452, 4096, 4096)), r.random() < 0.8
        name, qtype = from_text(f"www.{label()}")[:-1] + r.choice(children), r.choice((A, A, AAAA))
        if kind < 0.63:
            name = from_text(r.choice((label(), f"{label()}.{r.choice(_JUNK)}")))
            do = r.random() < 2 / 3
            size = size if do else r.choice((None, size))
        elif kind < 0.71:
            size = None
        elif kind < 0.76:
            name, qtype = r.choice(children), DS
        elif kind < 0.79:
            name, qtype = ROOT, r.choice((NS, NS, DNSKEY))
        options = [r.choice(_OPTIONS)] if r.random() < 0.015 / 0.815 else []  # 81.5% have EDNS
        message = query(name, qtype, r.getrandbits(16), size, do, options)
        return frame(message, *SETTINGS.listeners[r.random() < 0.2])

    return [made() for _ in range(count)]
