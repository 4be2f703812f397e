"""The records that NSD, Knot or BIND serves from a zone text, byte for byte."""

import socket

import dns.message
import dns.rdata
import dns.wire

from hairpin.compiler.zone.canonical import canonical_rdata
from hairpin.control.lab.network import Lab
from support.zone_text import records_of
from support.zones_peers import Peer
from support.zones_rig import ORIGIN, their_key

_COMPRESSED = {2: 2, 5: 5, 6: 6, 15: 15, 14: 17, **dict.fromkeys((3, 4, 7, 8, 9, 12), 12)}


def folded(zone):
    """As `served_by` gives them, since NSD does not keep the case of names."""
    return {_folded(*record) for record in records_of(zone)}


def served_by(kind, text, folder):
    """By AXFR, read here because dnspython refuses much that the peers serve."""
    query = dns.message.make_query(ORIGIN, "AXFR")
    query.use_tsig(their_key())
    wire, records = query.to_wire(), []
    with Lab() as lab:
        peer = Peer(kind, lab, folder, text)
        try:
            peer.reach(1)
        except BaseException:
            print(peer.log)
            raise
        with lab.client.entered():
            connection = socket.create_connection((str(peer.address), 53), timeout=30)
        with connection, connection.makefile("rb") as stream:
            connection.sendall(len(wire).to_bytes(2) + wire)
            while len(records) < 2 or records[-1] != records[0]:
                answers = list(_answers(stream.read(int.from_bytes(stream.read(2)))))
                assert answers, "NSD sends empty messages for ever if a record is over 16 KiB"
                records += answers
    return set(records)


def _answers(message):
    parser = dns.wire.Parser(message)
    _, _, questions, answers, _, _ = parser.get_struct("!6H")
    for _ in range(questions):
        parser.get_name(decompress=True), parser.get_bytes(4)
    for _ in range(answers):
        owner = parser.get_name(decompress=True).canonicalize().to_text()
        rtype, _, ttl, length = parser.get_struct("!HHIH")
        with parser.restrict_to(length):
            if rtype in _COMPRESSED:
                rdata = dns.rdata.from_wire_parser("IN", _COMPRESSED[rtype], parser).to_wire()
            else:
                rdata = parser.get_remaining()
        yield _folded(owner, ttl, rtype, rdata)


def _folded(owner, ttl, rtype, rdata):
    return owner, ttl, rtype, canonical_rdata(rtype, rdata)
