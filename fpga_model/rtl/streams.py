"""What flows between the components."""

from typing import Any

from amaranth.lib import stream, wiring
from amaranth.lib.data import StructLayout
from amaranth.lib.wiring import Out

from ..formats import (
    BARRED,
    COMMIT_TABLE_SHIFT,
    CONTROL,
    ENTRANCE,
    LISTENER,
    NSID,
    Table,
    staging_bits,
    template_layout,
)
from ..geometry import MAX_BARRED, MAX_ENTRANCES, Geometry, bits_for
from ..hashing import BITS


def _stream(always_ready: bool = False, **fields: Any) -> stream.Signature:
    return stream.Signature(StructLayout(fields), always_ready=always_ready)


def frames(g: Geometry) -> stream.Signature:
    """As AXI-Stream: only a last word may be partly kept. `error` is the MAC's verdict."""
    return _stream(data=g.width, keep=g.lanes, last=1, error=1)


def measured_frames(g: Geometry) -> stream.Signature:
    """With the length of the EDNS options that a frame seems to have, beside its first word."""
    return _stream(always_ready=True, data=g.width, keep=g.lanes, last=1, error=1, options=8)


def held_frames(g: Geometry) -> stream.Signature:
    """Whole frames, never with a gap inside one. `form` indexes `headers.FORMS`."""
    return _stream(data=g.width, count=g.lane_bits + 1, last=1, form=2)


def turned_frames(g: Geometry) -> stream.Signature:
    """Each word both as it came and as a reply would start."""
    return _stream(data=g.width, count=g.lane_bits + 1, last=1, turned=g.width)


def key_words(g: Geometry) -> stream.Signature:
    """A lower-cased name, cut as `hashing.name_words` cuts it. It comes before its key."""
    return _stream(
        always_ready=True,
        ticket=g.ticket_bits,
        number=g.key_bits,
        data=g.width,
        starts=g.lanes,  # lanes where a label starts
        suffixes=g.lanes,  # lanes where a suffix starts that is as long as some stored name
        labels=8,  # labels that start in this word or before it
        before=BITS,  # the earlier words' share of the hash, not yet rotated by `number`
    )


def keys(g: Geometry) -> stream.Signature:
    """One for every frame, query or not."""
    return _stream(
        query=1,
        ticket=g.ticket_bits,
        bank=1,
        hash=BITS,
        span=8,  # the name's length less one
        labels=8,
        plausible=1,  # some stored name has this length
        type=16,
        dnssec=1,
    )


def envelopes() -> stream.Signature:
    """One for every frame: what a reply needs from its query, the lookup aside."""
    return _stream(
        sound=1,  # the checksums are right, and the options are ours to answer
        signs=1,  # the signer has its cookie
        nsid=1,
        options=7,  # their length in the reply
        bank=1,
        form=2,
        edns=1,
        dnssec=1,
        recursion=1,
        unchecked=1,
        span=8,
        question_end=9,
        udp_length=9,  # of a reply with no records
        spare=11,  # bytes that the records may take
        udp_sum=25,
        ip_sum=19,
    )


def matches(g: Geometry) -> stream.Signature:
    """With `negative`, the zone's row stands in for the template, and only its verdict holds."""
    return _stream(template=template_layout(g), negative=1, zone=bits_for(g.zones))


def searches(g: Geometry) -> stream.Signature:
    """One for each match that is a SEARCH. `span` is the closest encloser's length less one."""
    return _stream(always_ready=True, ticket=g.ticket_bits, span=8)


def cookie_requests() -> stream.Signature:
    """Bytes in the order of the wire. Only a `whole` cookie has a server's part of our length."""
    return _stream(always_ready=True, cookie=192, whole=1, client=128, ipv6=1)


def cookie_verdicts() -> stream.Signature:
    """`sum` is all that the option adds to the OPT's."""
    return _stream(wrong=1, sum=16)


def cookies() -> stream.Signature:
    return _stream(client=64, stamp=32, hash=64)


def replies() -> stream.Signature:
    return _stream(
        to_host=1,
        form=2,
        edns=1,
        dnssec=1,
        has_body=1,
        signs=1,  # a cookie waits, even if the host gets the frame
        nsid=1,
        options=7,
        explained=1,  # the OPT has headers.EXTENDED_ERROR
        question_end=9,
        body_end=11,
        last_byte=11,
        ip_length=11,
        ip_checksum=16,
        udp_length=11,
        udp_checksum=16,
        flags=16,
        answers=8,
        authorities=8,
        additionals=9,
    )


def bodies(g: Geometry) -> stream.Signature:
    """Relocated records, from lane 0, padded with zeros."""
    return _stream(data=g.width, last=1)


def settings(g: Geometry) -> wiring.Signature:
    """What the registers hold. `answering` is false once the driver's lease has run out."""
    return wiring.Signature(
        {
            "control": Out(CONTROL),
            "answering": Out(1),
            "live": Out(1),
            "udp_size": Out(16),
            "secret": Out(128),
            "now": Out(32),
            "nsid": Out(NSID),
            "listeners": Out(LISTENER).array(g.listeners),
            "entrances": Out(ENTRANCE).array(MAX_ENTRANCES),
            "barred": Out(BARRED).array(MAX_BARRED),
        }
    )


def table_writes(g: Geometry) -> wiring.Signature:
    """`strobe` has a bit for each Table. Address and data stay until the write is done."""
    return wiring.Signature(
        {
            "strobe": Out(len(Table)),
            "address": Out(COMMIT_TABLE_SHIFT),
            "data": Out(staging_bits(g)),
        }
    )
