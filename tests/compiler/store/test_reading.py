import dns.message
import dns.name

from hairpin.compiler.store.image import compile_image
from hairpin.compiler.store.reading import Section, read_records
from hairpin.compiler.text.zonefile import parse_zone

APEX = b"\4test\0"
HEAD = "$ORIGIN test.\n$TTL 60\n@ SOA ns host 1 2 3 4 5\n@ NS ns\n"


def records_of(text):
    return read_records(compile_image([parse_zone(HEAD + text).zone]))


def message(name, pieces):
    """The pieces behind a question for `name`, as dnspython reads them."""
    body, counts = b"", [0, 0, 0]
    for piece in pieces:
        data = bytearray(piece.data)
        for pointer in piece.pointers:
            at, shift = pointer.at, len(name) - 1 + len(body) * pointer.with_piece
            data[at : at + 2] = (int.from_bytes(data[at : at + 2]) + shift).to_bytes(2)
        body += data
        counts[piece.section] += piece.records
    head = b"\0\0\x80\0\0\1" + b"".join(count.to_bytes(2) for count in counts)
    return dns.message.from_wire(head + name + b"\0\1\0\1" + body)


def test_a_referral_comes_in_sections_and_its_glue_can_be_cut():
    record = records_of("a NS ns.b\nb NS ns.b\nns.b A 192.0.2.1\n")[b"\1a" + APEX]
    pieces = record.below_other[0].pieces
    reply = message(b"\3www\1a" + APEX, pieces)
    assert record.zone == APEX
    assert [rrset.to_text() for rrset in reply.authority] == ["a.test. 60 IN NS ns.b.test."]
    assert [rrset.to_text() for rrset in reply.additional] == ["ns.b.test. 60 IN A 192.0.2.1"]
    assert pieces[-1].section == Section.ADDITIONAL
    assert [(cut.length, cut.records) for cut in pieces[-1].cuts] == [(0, 0)]


def test_gaps_list_every_child_in_order_with_the_proof_after_it():
    children = sorted({"ns", *(f"{'shared-'[: n % 8] * (n % 3)}{n}" for n in range(150))})
    owners = ["test.", *(f"{child}.test." for child in children)]
    text = "@ DNSKEY 257 3 13 AAAA\n@ RRSIG SOA 13 1 60 20400101000000 20200101000000 1 @ AAAA\n"
    for owner, following in zip(owners, owners[1:] + owners[:1], strict=True):
        text += f"{owner} A 192.0.2.1\n{owner} NSEC {following} A NSEC\n"
    gaps = records_of(text)[APEX].below_other[1].pieces
    gaps = next(piece.gaps for piece in gaps if hasattr(piece, "gaps"))
    assert [label.decode() for label, _ in gaps.after] == children
    proofs = [gaps.first, *(proof for _, proof in gaps.after)]
    found = [message(b"\1-" + APEX, [proof]).authority[0].name for proof in proofs]
    assert found == [dns.name.from_text(owner) for owner in owners]
