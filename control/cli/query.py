"""`hairpin query`: the real packet path, run natively, with no server."""

import ctypes
import mmap
import sys
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated

import dns.exception
import dns.message
import typer

from hairpin.bpf import abi
from hairpin.bpf.path import NativePath
from hairpin.bpf.settings import PathSettings, write_settings
from hairpin.compiler.store.image import Image
from hairpin.compiler.store.image_file import ImageError, is_image, read
from hairpin.compiler.store.layout import Outcome
from hairpin.compiler.text.reply import read_reply
from hairpin.control.cli.arguments import ZONE_HELP
from hairpin.control.cli.compile import compile_arguments
from hairpin.control.userspace.responder import respond

_CLIENT = IPv4Address("192.0.2.1")
_WHY = {
    Outcome.ANSWER: "the name has a template for this type",
    Outcome.WILDCARD: "a wildcard's template is placed behind the question",
    Outcome.DNAME: "a DNAME's template is sent with the CNAME that it implies",
    Outcome.NODATA: "the name exists without this type",
    Outcome.NXDOMAIN: "the name does not exist, and no wildcard covers it",
    Outcome.REFERRAL: "the name is at or below a delegation",
    Outcome.REFUSED: "the name is outside the zones (NAME is never relative)",
    Outcome.SERVFAIL: "the zone has no data",
    Outcome.TRUNCATED: "the answer does not fit, so the client is sent to TCP",
    Outcome.PASS_META_QUERY: "this type names no data",
    Outcome.PASS_NO_TEMPLATE: "no template can hold this answer",
    Outcome.PASS_NSEC3_ITERATIONS: "the zone's NSEC3 chain has more than one extra iteration",
}


def _image(zone: str) -> Image:
    if not is_image(Path(zone)):
        return compile_arguments([zone])
    try:
        return Image(read(Path(zone)))
    except ImageError as error:
        sys.exit(str(error))


def query(
    zone: Annotated[str, typer.Argument(metavar="ZONE", help=f"{ZONE_HELP} Or an image.")],
    name: Annotated[str, typer.Argument(metavar="NAME")],
    rdtype: Annotated[str, typer.Argument(metavar="[TYPE]")] = "A",
    dnssec: Annotated[bool, typer.Option("--dnssec", help="Set the DO bit.")] = False,
    size: Annotated[
        int, typer.Option(min=0, max=65535, help="The client's EDNS size; 0 for no EDNS.")
    ] = 1232,
    tcp: Annotated[bool, typer.Option("--tcp", help="Ask as over TCP.")] = False,
) -> None:
    """Show, offline, the answer to a query, the tier that would give it, and why."""
    try:
        message = dns.message.make_query(name, rdtype, flags=0, id=0)
    except (dns.exception.DNSException, ValueError) as error:
        raise typer.BadParameter(f"{name} {rdtype}: {error}") from None
    if size or dnssec:
        message.use_edns(0, payload=size)
        message.want_dnssec(dnssec)
    image = _image(zone)
    settings = PathSettings()
    shared = mmap.mmap(-1, ctypes.sizeof(abi.Shared))
    write_settings(shared, settings)
    wire, limit = message.to_wire(), None if tcp else settings.udp_size
    outcome, reply = NativePath(image.memory, shared).answer(wire, _CLIENT, limit)
    tier = "userspace" if tcp or reply is None else "xdp"
    reply = reply or respond(image.zones, settings, wire, _CLIENT, limit)[1]
    assert reply is not None, "every well-formed query has a reply"
    print(read_reply(reply).to_text().partition("\n")[2])
    why = _WHY.get(outcome, outcome.name.lower())
    print(f"\n;; size: {len(reply)} bytes\n;; tier: {tier}")
    print(f";; why: {'TCP is served from sockets; ' * tcp}{why}")
