"""Zones for the FPGA's tests. Signatures are filler: no server checks those that it serves."""

import base64
import random

import dns.dnssec
import dns.name
import dns.rdatatype
import dns.zone

from hairpin.compiler.text.zonefile import parse_zone

HEAD = "$ORIGIN {origin}\n$TTL 300\n@ SOA ns hostmaster {serial} 7200 900 86400 60\n@ NS ns\n"
BODY = """
@ MX 10 mail
@ TXT "apex"
ns A 192.0.2.1
ns AAAA 2001:db8::1
mail A 192.0.2.2
www A 192.0.2.3
www A 192.0.2.4
alias CNAME www
dangling CNAME nowhere
away CNAME elsewhere.test.
a.b.c.deep TXT "under empty non-terminals"
*.wild A 192.0.2.5
*.wild MX 5 mail
a.b.wild A 192.0.2.6
*.to CNAME www
_dns._udp SRV 0 0 53 ns
child NS ns.child
child NS ns
ns.child A 192.0.2.7
moved DNAME deep
\\@[`{\\193 A 192.0.2.8
\\001\\000.\\003 A 192.0.2.9
"""


def plain_text(origin="example.org.", serial=1):
    lines = [HEAD.format(origin=origin, serial=serial), BODY]
    lines += [f"{'n' * length} A 192.0.2.{length}" for length in range(1, 64, 3)]
    lines += [f"{'.'.join('x' * count)} A 192.0.2.10" for count in (24, 60)]
    longest = 254 - len(origin) - 3 * 64 - 1
    lines.append(f"{'.'.join(['l' * longest, *['m' * 63] * 3])} TXT longest")
    lines += [f"many MX {n} mx{n}" for n in range(12)]
    lines += [f"mx{n} AAAA 2001:db8::{n + 1}" for n in range(12)]
    for size in (440, 460, 470, 1150, 1330, 1400, 3000):
        strings = " ".join(["t" * 200] * (size // 200) + ["t" * (size % 200) or '""'])
        lines.append(f"size{size} TXT {strings}")
    return "\n".join([*lines, ""])


def signed_text(origin, hashed):
    """With an NSEC chain, or with an NSEC3 chain if `hashed`."""
    text = HEAD.format(origin=origin, serial=1) + BODY + f"child DS 1 13 2 {'ab' * 32}\n"
    text += f"@ DNSKEY 257 3 13 {_filler('key')}\n" + "@ NSEC3PARAM 1 0 0 -\n" * hashed
    text += "".join(f"@ TYPE{number} \\# 1 00\n" for number in range(65280, 65292))
    zone = dns.zone.from_text(text, relativize=False)
    child = dns.name.from_text("child", zone.origin)
    types = {
        name: [dns.rdatatype.to_text(rdataset.rdtype) for rdataset in node]
        for name, node in zone.items()
        if name == child or not name.is_subdomain(child)
    }
    signed = [(n, kind) for n in types for kind in types[n] if (n, kind) != (child, "NS")]
    if hashed:
        for name in list(types):
            while name != zone.origin:
                types.setdefault(name := name.parent(), [])
        chain = sorted((dns.dnssec.nsec3_hash(name, None, 0, 1), name) for name in types)
    else:
        chain = [(name, name) for name in sorted(types)]
    for (key, name), (following, _) in zip(chain, chain[1:] + chain[:1], strict=True):
        listed = " ".join(types[name] + ["RRSIG"] * bool(types[name]))
        owner = dns.name.from_text(key, zone.origin) if hashed else name
        record = f"NSEC3 1 0 0 - {following}" if hashed else f"NSEC {following} NSEC"
        text += f"{owner} 60 {record} {listed}\n"
        signed.append((owner, record.split()[0]))
    for name, kind in signed:
        ttl, labels = 60 if kind in ("NSEC", "NSEC3") else 300, len(name) - 1 - name.is_wild()
        times = "20400101000000 20200101000000"
        text += f"{name} {ttl} RRSIG {kind} 13 {labels} {ttl} {times} 1 {origin} "
        text += _filler(f"{name}{kind}") + "\n"
    return text


def nsec_text(labels, origin="test.", serial=1):
    """Just enough of a signed zone for denials. It has `ns` too."""
    owners = [origin, *(f"{label}.{origin}" for label in sorted(["ns", *labels]))]
    text = HEAD.format(origin=origin, serial=serial) + f"@ DNSKEY 257 3 13 {_filler('key')}\n"
    signature = f"13 1 300 20400101000000 20200101000000 1 {origin} {_filler(origin)}"
    text += f"@ RRSIG SOA {signature}\n"
    for owner, following in zip(owners, owners[1:] + owners[:1], strict=True):
        text += f"{owner} A 192.0.2.1\n{owner} NSEC {following} A RRSIG NSEC\n"
        text += f"{owner} RRSIG NSEC {signature}\n"
    return text


CHANGING_NAMES = ("text", "even", "x.odd", "missing", "x.cut", "a.b.c.d.e.grows")


def changing_text(serial):
    """Each version changes the answers to CHANGING_NAMES, and lengths, depth and pointers."""
    text = HEAD.format(origin="example.org.", serial=serial) + "ns A 192.0.2.1\n"
    text += f"text TXT {f'v{serial}' * (5 + serial * 7 % 11)}\ncut NS ns{serial}.example.net.\n"
    text += f"*.odd TXT v{serial}\n" if serial % 2 else f"even TXT v{serial}\n"
    return text + f"{'.'.join('abcde'[serial % 5 :])}.grows TXT v{serial}\n"


def referrals_text():
    """Two delegations to the same thirteen servers, which lie under `own`."""
    text = HEAD.format(origin="test.", serial=1) + "ns A 192.0.2.1\n"
    for number in range(13):
        server = f"{'n' * (1 + number % 3)}{number}.own"
        text += f"own NS {server}\nsibling NS {server}\n"
        text += f"{server} A 192.0.2.{number}\n{server} AAAA 2001:db8::{number}\n"
    return text


def _filler(seed):
    return base64.b64encode(random.Random(seed).randbytes(48)).decode()


def mixed_zones():
    texts = (plain_text(), signed_text("nsec.test.", False), signed_text("nsec3.test.", True))
    return [parse_zone(text).zone for text in texts]


def host_name(number, length, origin="example.org"):
    """A name of `length` characters."""
    return f"h{number}".ljust(length - len(origin) - 1, "x") + f".{origin}"


def large_text(records=20_000, serial=1):
    """Addresses for names of 20, 40 and 60 characters, in turn."""
    lines = (
        f"{host_name(n, 20 + 20 * (n % 3))}. A 10.0.{n >> 8}.{n & 255}\n" for n in range(records)
    )
    return HEAD.format(origin="example.org.", serial=serial) + "ns A 192.0.2.1\n" + "".join(lines)


KINDS = ("answer", "nxdomain", "refused")


def name_of_kind(kind, number, length):
    """A name of 20, 40 or 60 characters to which the large zone gives that kind of reply."""
    stored = 3 * (number * 7 % 6666) + length // 20 - 1
    if kind == "refused":
        return host_name(stored, length, "example.net")
    return host_name(stored + 20_000 * (kind == "nxdomain"), length)


def slowest_case(depth):
    """A zone with names of `depth` labels and of every length, and names of up to 60 characters.

    No length rules a suffix out, so each that is not too deep takes a probe.
    """
    chain = "x." * (depth - 1)
    text = HEAD.format(origin="o.", serial=1) + f"ns A 192.0.2.1\n{chain}o. A 192.0.2.2\n"
    text += "".join(f"{'n' * length} A 192.0.2.3\n" for length in range(1, 59))
    names = [
        f"{letter * size}." * count + encloser
        for letter in "xy"
        for size in range(1, 8)
        for count in range(30)
        for encloser in ("o", "p", *(f"{'n' * length}.o" for length in range(1, 59, 3)))
    ]
    return parse_zone(text).zone, [name for name in names if len(name) <= 60]
