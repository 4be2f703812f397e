"""The one declaration of the store: the block of bytes that every tier answers from.

The build writes these constants and structures out as a C header, with every size and offset
asserted. Integers are little-endian. A *ref* is a byte offset from the start of the store.
This module imports nothing of Hairpin's, so that the build can read it.
"""

from ctypes import LittleEndianStructure, c_uint8, c_uint16, c_uint32, c_uint64
from enum import IntEnum

# The kernel sees the store as an array of chunks. No object lies in a chunk's last REACH bytes,
# so the verifier can be shown that REACH bytes are readable from any ref.
CHUNK_BITS = 20
CHUNK = 1 << CHUNK_BITS
REACH = 4096
ALIGN = 16

# The perfect hash is cut into parts, so that an update searches pilots for one part only.
PART_SLOT_BITS = 10
PART_SLOTS = 1 << PART_SLOT_BITS
PART_BUCKETS = 256

MAX_BODY = 1472  # no UDP reply is larger: an Ethernet frame less the IPv4 and UDP headers
MAX_ENTRIES = 48
MAX_RECORD = 1024
MAX_PIECES = 8
MAX_RELOCATIONS = 127
MAX_CUTS = 32
MAX_SALT = 255
MAX_ITERATIONS = 1
PAGE_KEYS = 64
SMALL_PAGE_KEYS = 8
KEY_BYTES = 7


class Outcome(IntEnum):
    """How a query ended in one tier."""

    # Answered.
    ANSWER = 0
    WILDCARD = 1
    DNAME = 2
    NODATA = 3
    NXDOMAIN = 4
    REFERRAL = 5
    REFUSED = 6
    SERVFAIL = 7
    IDENTITY = 8
    BADVERS = 9
    TRUNCATED = 10
    SLIPPED = 11  # over the rate limit, and told to use TCP
    FORMERR = 12
    NOTIMP = 13
    # Dropped.
    DROP_RATE_LIMITED = 14
    DROP_NOT_A_QUERY = 15
    DROP_FAULT = 16
    # Passed on unchanged.
    PASS_OTHER_TRAFFIC = 17
    PASS_IP_EXTRAS = 18  # options, extension headers or a fragment
    PASS_BAD_FRAME = 19
    PASS_NOT_A_QUERY = 20
    PASS_OPCODE = 21
    PASS_MALFORMED = 22
    PASS_EXTRA_RECORDS = 23  # TSIG, or many EDNS options
    PASS_META_QUERY = 24  # transfers, and other types and classes that name no data
    PASS_NO_TEMPLATE = 25
    PASS_NSEC3_ITERATIONS = 26
    PASS_NO_ROOM = 27
    PASS_ROUTE = 28
    PASS_OTHER_HOST = 29  # a MAC or VLAN that is not this host's
    PASS_CHECKSUM = 30
    PASS_SOURCE = 31  # the host's own address, or the port of a service that answers anything


class Header(LittleEndianStructure):
    """At offset 0. Writing `live` is the flip."""

    _fields_ = (("live", c_uint32), ("spare", c_uint32))  # ref of the master Index


class Index(LittleEndianStructure):
    """Two of these, master and shadow, lie in the first REACH bytes."""

    _fields_ = (
        ("seed", c_uint64),
        ("parts", c_uint32),
        ("pilots", c_uint32),  # ref of u16[parts * PART_BUCKETS]
        ("slots", c_uint32),  # ref of u32[parts * PART_SLOTS]: a Record's ref | 4 bits of hash
        ("zones", c_uint32),  # ref of ZoneRow[]
        ("depth", c_uint32),  # the most labels in any name
        # A Record lies at `cells + slot number * cell_size` if it fits and has not changed since.
        ("cells", c_uint32),
        ("cell_size", c_uint32),
        ("spare", c_uint32),
        ("lengths", c_uint8 * 256),  # whether any name has this wire length
    )


class ZoneRow(LittleEndianStructure):
    """What changes with nearly every version of a zone, kept out of its names' records."""

    _fields_ = (
        ("soa", c_uint32 * 2),  # Fragments for negative answers, without and with DO
        ("hashes", c_uint32),  # the Page at the top of the NSEC3 chain's search tree
        ("salt", c_uint32),  # ref of: u8 iterations, u8 salt length, salt
    )


class Record(LittleEndianStructure):
    """One name. Then come the name, zero-padded to 8 bytes, and its Entry list."""

    _fields_ = (
        ("length", c_uint8),
        ("entries", c_uint8),
        ("size", c_uint16),  # in bytes, with all that follows; it may be moved whole
        ("rest", c_uint32),  # ref of a Rest
    )


class Serves(IntEnum):
    """Bits of `Entry.serves`."""

    PLAIN = 1
    DO = 2
    ANY_PLAIN = 4
    ANY_DO = 8


class Entry(LittleEndianStructure):
    _fields_ = (
        ("type", c_uint16),
        ("serves", c_uint16),
        ("plan", c_uint32),  # a Plan's ref, or when under REACH its offset from this list
    )


class Rest(LittleEndianStructure):
    """Plans for all that a Record's entries leave out; pairs are without and with DO."""

    _fields_ = (
        ("other", c_uint32 * 2),  # the name itself with any other type
        ("below_other", c_uint32 * 2),  # names that have this one as their closest encloser
        ("below", c_uint32),  # ref of an Entry list for such names, tried first
        ("below_entries", c_uint32),
    )


class Form(IntEnum):
    WHOLE = 0  # authoritative NOERROR; `length` bytes follow, and need no relocation
    ASSEMBLED = 1  # an Assembly follows
    TOO_LONG = 2  # an Assembly follows, for its flags: no datagram can hold the records
    PASS = 3  # `outcome` is the reason


class Plan(LittleEndianStructure):
    """What follows the question in one reply. `length` and `authorities` leave out each Piece."""

    _fields_ = (
        ("length", c_uint16),
        ("sum", c_uint16),  # one's complement sum of the bytes, as little-endian words
        ("answers", c_uint8),
        ("additionals", c_uint8),
        ("form", c_uint8),
        ("outcome", c_uint8),
    )


class Piece(IntEnum):
    """In `Assembly.pieces`, these stand in for a Fragment's ref."""

    SOA = 1
    PROOF = 2
    CNAME = 3


class Variable(IntEnum):
    """How the one piece that depends on the name asked is found."""

    NONE = 0
    NSEC = 1  # search `Assembly.extra` for the label under the closest encloser
    NSEC3 = 2  # search the zone's chain for the hash of the next closer name
    CNAME = 3  # synthesize from the Rewrite at `Assembly.extra`


class Assembly(LittleEndianStructure):
    _fields_ = (
        ("flags", c_uint16),  # AA and the rcode, as the header's second word lies in memory
        ("authorities", c_uint8),
        ("count", c_uint8),
        ("soa", c_uint8),  # 1 + the place in `ZoneRow.soa` of the one that is sent, or 0
        ("variable", c_uint8),
        ("abridged", c_uint16),  # additional records that no datagram holds were left out
        ("zone", c_uint32),
        ("extra", c_uint32),
        ("pieces", c_uint32 * MAX_PIECES),
    )


class Extent(LittleEndianStructure):
    """All of a Fragment's bytes, or a prefix of them.

    A weight is what the sum gains when pointers grow by one: all, then those that move with the
    fragment.
    """

    _fields_ = (
        ("length", c_uint16),
        ("sum", c_uint16),
        ("weights", c_uint16 * 2),
        ("relocations", c_uint16),
        ("dropped", c_uint16),  # records
    )


class Fragment(LittleEndianStructure):
    """Compressed records. Then come the bytes padded to 4, the Relocations and the cuts.

    Its pointers are right when the question ends at `base` and the bytes start there. A cut is
    the Extent of a prefix that lacks only optional records. The longest comes first.
    """

    _fields_ = (("extent", Extent), ("base", c_uint16), ("cuts", c_uint8), ("records", c_uint8))


MOVES_WITH_FRAGMENT = 0x8000


class Relocation(LittleEndianStructure):
    """A pointer that moves with the question's end, or with the fragment if `at` says so."""

    _fields_ = (("at", c_uint16), ("pointer", c_uint16))


class Rewrite(LittleEndianStructure):
    """How a DNAME rewrites the names below a record: the closest encloser becomes `target`."""

    _fields_ = (("ttl", c_uint32), ("length", c_uint32), ("target", c_uint8 * 256))


class Link(IntEnum):
    """The low bits of a ref in a Page."""

    PROOF = 0  # a Fragment
    PAGE = 1  # search on with the same key
    DEEPER = 2  # search on with the label's next KEY_BYTES


class Page(LittleEndianStructure):
    """A node of a search tree. Then come u64 keys[size], ascending, and u32 links[size].

    A key is KEY_BYTES of a label, zero-padded, as a big-endian number, times 16, plus the
    count of bytes that remained (at most KEY_BYTES + 1). Take the last key not above it.
    """

    _fields_ = (("size", c_uint32), ("spare", c_uint32))  # 1, SMALL_PAGE_KEYS or PAGE_KEYS
