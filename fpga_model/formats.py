"""The words of the design's tables and its register map: what software and hardware agree on."""

import zlib
from dataclasses import astuple, dataclass
from enum import IntEnum

from amaranth.lib.data import StructLayout

from .geometry import Geometry, bits_for

FORMAT_VERSION = 2
IDENTITY = 0x4850_0000 | FORMAT_VERSION  # "HP"
CHOICE_BITS = 3
MAX_LISTED = 63  # entries in one of a name's lists
KEY_BYTES = 16  # of a label, in the search for its gap
RADIX_BITS = 2  # of a gap's number, found in each round of that search


class Verdict(IntEnum):
    """How a frame ended. Each has a counter."""

    ANSWER = 0
    NODATA = 1
    NXDOMAIN = 2
    REFERRAL = 3
    REFUSED = 4
    TRUNCATED = 5
    HOST_OTHER = 8  # not a plain query for one of our addresses
    HOST_NO_TEMPLATE = 9
    HOST_TOO_LONG = 10
    HOST_COLLISION = 11  # the tag matched and the name did not


HOST_BIT = 3  # of a Verdict
# In place of a Verdict: the template is that of one of the gaps from `sum` to `weight`. Bit n of
# `answers` is set if the search takes n + 1 rounds.
SEARCH = 15

# The first words of CUTS, for templates with no list: one truncates, one asks the host.
ENDINGS = (0b00, 0b10)

DROPS = ("drop_error", "drop_oversize", "drop_overflow")
READS = ("pilot_reads", "slot_reads", "record_reads", "length_skips")
STAGES = ("parser", "lookup", "store", "encapsulator", "dispatcher")
COUNTERS = (
    "received",
    *(verdict.name.lower() for verdict in Verdict if verdict is not Verdict.TRUNCATED),
    *DROPS,
    "from_host",
    *READS,
    *(f"stall_{stage}" for stage in STAGES),
    "truncated",
    "searches",
    "cookies",
)


class Register(IntEnum):
    """Addresses of 32-bit registers."""

    IDENTITY = 0x00
    CONTROL = 0x01
    LIVE = 0x02
    DRAINING = 0x03
    UDP_SIZE = 0x04
    COMMIT = 0x05
    STAMP = 0x06
    FENCE = 0x07
    DESIGN = 0x08
    CLOCK = 0x09
    HERTZ = 0x0A
    EXPIRES = 0x0B
    SECRET = 0x0C
    ENTRANCES = 0x10
    DATA = 0x20
    NSID = 0x37
    COUNTERS = 0x40
    BARRED = 0x60
    LISTENERS = 0x80


CONTROL = StructLayout(
    {
        "enable": 1,
        "lossless": 1,
        "sign_cookies": 1,
        "ignore_cookies": 1,
        "knows_nsid": 1,
        "partial": 1,  # the host has other zones too, so it gets what would be refused
        "check_entrance": 1,
    }
)
ADDRESS_STRIDE = 8  # registers from one LISTENER or BARRED to the next
ENTRANCE_STRIDE = 2
COMMIT_TABLE_SHIFT = 28

# An IPv4 address takes the first four bytes. The first byte on the wire is the lowest.
LISTENER = StructLayout({"address": 128, "port": 16, "limit": 16, "ipv4": 1, "ipv6": 1})
# Sources that get no answer. `compared` has a bit for each byte of the address.
BARRED = StructLayout({"address": 128, "compared": 16, "ipv4": 1, "ipv6": 1})
MAX_NSID = 32
# `size` and `sum` are all that the option adds to an OPT's. All is zero for a server with no NSID.
NSID = StructLayout({"length": 8, "size": 8, "sum": 16, "data": 8 * MAX_NSID})
ENTRANCE = StructLayout({"mac": 48, "vlan": 12, "untagged": 1, "tagged": 1})


class Table(IntEnum):
    """STAMPS and those up to ZONES have a master and a shadow bank: the address's lowest bit."""

    LENGTHS = 0
    DEPTH = 1
    PILOTS = 2
    SLOTS = 3
    ZONES = 4
    NAMES = 5
    ENTRIES = 6
    TEMPLATES = 7
    GAPS = 8
    CUTS = 9
    STAMPS = 10

    @property
    def banked(self) -> bool:
        return self <= Table.ZONES or self is Table.STAMPS


@dataclass(frozen=True)
class Shape:
    word: StructLayout
    depth: int

    @property
    def bits(self) -> int:
        return int(self.word.size) * self.depth


def template_layout(geometry: Geometry) -> StructLayout:
    """All that a reply's headers need to know of the records that follow its question."""
    return StructLayout(
        {
            "verdict": 4,
            "authoritative": 1,
            "rcode": 4,
            "answers": 8,
            "authorities": 8,
            "additionals": 8,
            "length": 11,
            "sum": 16,  # of the stored bytes, in one's complement
            "weight": 16,  # what the sum gains when every marked pointer gains one
            "address": bits_for(geometry.words(geometry.template_bytes)),
            "cuts": bits_for(geometry.cuts),  # where its list of shorter forms starts
        }
    )


def shapes(geometry: Geometry) -> dict[Table, Shape]:
    name_words = geometry.words(geometry.name_bytes)
    slot = {
        "used": 1,
        "tag": geometry.tag_bits,
        "name": bits_for(name_words),
        "entries": bits_for(geometry.entries),  # the list for names below, then the name's own
        "below": bits_for(MAX_LISTED + 1),
        "own": bits_for(MAX_LISTED + 1),
        "signed": 1,  # a second list of `own` entries follows, for queries with DO
        "zone": bits_for(geometry.zones),  # whose SOA is the answer when no entry matches
    }
    entry = {
        "type": 16,
        "every_type": 1,
        "serves": 4,  # as the store's Serves
        "template": template_layout(geometry),
    }
    # A mark is on a pointer's low byte. `ahead` repeats the next word's first byte, whose carry
    # a pointer that straddles two words needs.
    body = {"data": geometry.width, "ahead": 8, "marks": geometry.lanes + 1}
    # A list goes from long to short. It ends with one that is not `kept`, which truncates the reply
    # unless it is `to_host`.
    cut = {"kept": 1, "to_host": 1, "length": 11, "additionals": 8, "sum": 16, "weight": 16}
    gap = {"key": 8 * KEY_BYTES, "template": template_layout(geometry)}
    words = {
        Table.LENGTHS: ({"present": geometry.lanes}, 2 << geometry.key_bits),
        Table.DEPTH: ({"labels": 7}, 2),
        Table.PILOTS: (
            {"shift": geometry.slot_bits, "choice": CHOICE_BITS},
            2 << geometry.bucket_bits,
        ),
        Table.SLOTS: (slot, 2 * geometry.slots),
        Table.ZONES: (template_layout(geometry).members, 2 << bits_for(geometry.zones)),
        Table.NAMES: ({"data": geometry.width, "head": 1}, name_words),
        Table.ENTRIES: (entry, geometry.entries),
        Table.TEMPLATES: (body, geometry.words(geometry.template_bytes)),
        Table.GAPS: (gap, geometry.gaps),
        Table.CUTS: (cut, geometry.cuts),
        Table.STAMPS: ({"stamp": 32}, 2),
    }
    return {table: Shape(StructLayout(word), depth) for table, (word, depth) in words.items()}


def design_number(geometry: Geometry) -> int:
    """What the DESIGN register reads."""
    return zlib.crc32(repr(astuple(geometry)).encode())


def staging_bits(geometry: Geometry) -> int:
    return max(int(shape.word.size) for shape in shapes(geometry).values())
