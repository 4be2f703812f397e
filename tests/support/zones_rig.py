"""A ZoneService in this process, with dnspython as its client and as a scripted primary."""

import base64
import socket
import socketserver
import threading
from concurrent.futures import Future
from contextlib import suppress
from ipaddress import ip_address, ip_network
from itertools import pairwise
from types import SimpleNamespace

import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rdata
import dns.rdatatype
import dns.rrset
import dns.tsig
import dns.update
import dns.zone

from hairpin.compiler.zone.name import from_text, to_text
from hairpin.control.transfer.peer import Limits
from hairpin.control.transfer.service import ZoneService
from hairpin.control.zones.spec import Grant, Key, Remote, ZoneSpec
from support.server import eventually, free_port, zone_text

ORIGIN = "example.org."
WIRE_ORIGIN = from_text(ORIGIN)
LOOPBACK = ip_address("127.0.0.1")
LOCAL = (Grant(ip_network("127.0.0.0/8")),)
KEY = Key(from_text("transfer."), "hmac-sha256", bytes(range(32)))
SECRET = base64.b64encode(KEY.secret).decode()


def their_key(key=KEY):
    algorithm = dns.tsig.HMAC_MD5 if key.algorithm == "hmac-md5" else key.algorithm
    return dns.tsig.Key(to_text(key.name), key.secret, algorithm)


def lines(zone):
    """The records of a Hairpin or dnspython zone, as a set of text."""
    if isinstance(zone, dns.zone.Zone):
        found = zone.iterate_rdatas()
    else:
        found = (
            (to_text(name), ttl, dns.rdata.from_wire("IN", rtype, rdata, 0, len(rdata)))
            for name, (rtype, _, ttl, rdatas) in zone.rrsets()
            for rdata in rdatas
        )
    return {f"{str(name).lower()} {ttl} {data.rdtype.name} {data}" for name, ttl, data in found}


def parsed(text, origin=ORIGIN):
    return dns.zone.from_text(text, origin, relativize=False)


def numbered(count, start=0):
    return "\n".join(
        f"h{n} A 10.0.{n >> 8 & 255}.{n & 255}\nh{n} MX 10 mail.h{n // 7}"
        for n in range(start, start + count)
    )


def new_update():
    return dns.update.UpdateMessage(ORIGIN)


def addition(name, rtype="A", data="192.0.2.1", ttl=300):
    update = new_update()
    update.use_edns(0, payload=65535)
    update.add(name, ttl, rtype, data)
    return update


def transfer_request(serial=None, origin=ORIGIN):
    query = dns.message.make_query(origin, "AXFR" if serial is None else "IXFR")
    if serial is not None:
        query.authority.append(dns.rrset.from_text(origin, 0, "IN", "SOA", f". . {serial} 0 0 0 0"))
    return query


def read_replies(wires, request):
    """Parses each, and verifies the chain of signatures if the request had one."""
    replies, context = [], None
    for wire in wires:
        reply = dns.message.from_wire(
            wire,
            keyring=request.keyring,
            request_mac=request.mac,
            tsig_ctx=context,
            multi=True,
            one_rr_per_rrset=True,
        )
        context = reply.tsig_ctx
        replies.append(reply)
    return replies


def answer_lines(replies):
    return [
        f"{str(rrset.name).lower()} {rrset.ttl} {rrset.rdtype.name} {rrset[0]}"
        for reply in replies
        for rrset in reply.answer
    ]


def reason(reply):
    return " ".join(error.text or "" for error in reply.extended_errors())


class Shown:
    """Stands in for the publisher. `published` lists the zones served after each change."""

    def __init__(self):
        self.published, self.deadlines, self.fault = [], {}, None
        self._lock = threading.Lock()

    def submit(self, changes, progress=None):
        done = Future()
        with self._lock:
            if self.fault:
                done.set_exception(self.fault)
                return done
            zones = {zone.origin: zone for zone in self.published[-1]} | dict(changes)
            self.published.append([zone for zone in zones.values() if zone])
        done.set_result(None)
        return done

    def set_deadline(self, origin, when):
        self.deadlines[origin] = when


class Rig(Shown):
    """One zone from `folder/zone`, or from `primaries`. Loopback may transfer and update it."""

    def __init__(self, folder, text=None, *, keys=(KEY,), limits=None, state_dir=None, **settings):
        self.file = folder / "zone"
        self.state_dir = state_dir or folder / "state"
        self.keys, self.limits = keys, limits or Limits()
        self.answer = None
        super().__init__()
        defaults = {"origin": WIRE_ORIGIN, "allow_transfer": LOCAL}
        if "primaries" not in settings:
            self.file.write_text(text or zone_text())
            defaults |= {"file": str(self.file), "allow_update": LOCAL}
        self.specs = [ZoneSpec(**defaults | settings)]

    def __enter__(self):
        self.service = ZoneService(self.state_dir, lambda *query: self.answer(*query), self.limits)
        self.report = self._with_zones(self.service.load(self.specs, self.keys))
        self.published.append(self.report.zones)
        self.service.serve_with(self)
        self.service.start()
        return self

    def __exit__(self, *_):
        self.service.__exit__()

    def _with_zones(self, report):
        return SimpleNamespace(**vars(report), zones=self.service.zones)

    def restart(self):
        self.__exit__()
        return self.__enter__().report

    def reload(self, text=None, origin=None, **options):
        if text is not None:
            self.file.write_text(text)
        return self._with_zones(self.service.reload(self.specs, self.keys, origin, **options))

    @property
    def zone(self):
        return self.published[-1][0]

    @property
    def status(self):
        return next(self.service.status())

    @property
    def error(self):
        return self.status.error or ""

    @property
    def journal(self):
        (path,) = (self.state_dir / "zones").glob("*ary")
        return path

    def reach(self, serial):
        eventually(lambda: self.zone.serial == self.status.serial == serial)

    def wires(self, request, client=LOOPBACK, udp_limit=None):
        wire = request if isinstance(request, bytes) else request.to_wire(max_size=65535)
        return list(self.service.handle(wire, client, udp_limit))

    def replies(self, request, **options):
        return read_replies(self.wires(request, **options), request)

    def ask(self, request, **options):
        (reply,) = self.replies(request, **options)
        return reply

    def add(self, *record):
        assert self.ask(addition(*record)).rcode() == dns.rcode.NOERROR


def rrsets_of(zone):
    """One record in each, without the SOA."""
    return [
        dns.rrset.from_rdata(name, ttl, rdata)
        for name, ttl, rdata in zone.iterate_rdatas()
        if rdata.rdtype != dns.rdatatype.SOA
    ]


def soa_of(zone):
    return zone.find_rrset(zone.origin, "SOA")


def axfr_records(zone):
    return [soa_of(zone), *rrsets_of(zone), soa_of(zone)]


def ixfr_records(versions):
    records = [soa_of(versions[-1])]
    for old, new in pairwise(versions):
        before, after = ({str(rrset): rrset for rrset in rrsets_of(zone)} for zone in (old, new))
        records += [soa_of(old), *(before[text] for text in before if text not in after)]
        records += [soa_of(new), *(after[text] for text in after if text not in before)]
    return [*records, soa_of(versions[-1])]


def transfer_wires(query, records, per_message, signs=lambda number, last: True):
    """The messages of a transfer. If the query was signed, `signs` picks those that are."""
    batches = [records[at : at + per_message] for at in range(0, len(records), per_message)]
    wires, context = [], None
    for number, batch in enumerate(batches):
        reply = dns.message.make_response(query)
        reply.flags |= dns.flags.AA
        reply.answer = batch
        if not signs(number, number == len(batches) - 1):
            reply.tsig = None
        wires.append(reply.to_wire(max_size=65535, multi=True, tsig_ctx=context))
        if reply.tsig:
            context = reply.tsig_ctx
        elif context:
            context.update(wires[-1])
    return wires


class Primary:
    """Serves the last of `versions` on loopback. A test may replace `script` to misbehave."""

    def __init__(self, text=None, key=None, per_message=5, origin=ORIGIN):
        self.origin = origin
        self.versions = [parsed(text or zone_text(), origin)]
        self.key, self.per_message = key, per_message
        self.script = self.behave
        self.asked, self.clients = [], set()
        self.port = free_port()
        self.remote = Remote(LOOPBACK, self.port, key)
        self.closing = threading.Event()

    def __enter__(self):
        primary = self

        class Stream(socketserver.StreamRequestHandler):
            def handle(self):
                wire = self.rfile.read(int.from_bytes(self.rfile.read(2)))
                with suppress(ConnectionError, dns.message.ShortHeader):  # the client was killed
                    for reply in primary.respond(wire, self.client_address):
                        self.wfile.write(len(reply).to_bytes(2) + reply)

        class Datagram(socketserver.BaseRequestHandler):
            def handle(self):
                wire, sock = self.request
                for reply in primary.respond(wire, self.client_address):
                    sock.sendto(reply, self.client_address)

        self._servers = [
            socketserver.ThreadingTCPServer(("127.0.0.1", self.port), Stream),
            socketserver.ThreadingUDPServer(("127.0.0.1", self.port), Datagram),
        ]
        for server in self._servers:
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closing.set()
        for server in self._servers:
            server.shutdown()
            server.server_close()

    def offer(self, text):
        self.versions.append(parsed(text, self.origin))

    def respond(self, wire, client):
        self.clients.add(client[0])
        query = dns.message.from_wire(wire, keyring=self.key and their_key(self.key))
        self.asked.append(query.question[0].rdtype.name)
        return self.script(query)

    def records(self, query):
        kind = query.question[0].rdtype
        if kind == dns.rdatatype.SOA:
            return [soa_of(self.versions[-1])]
        if kind == dns.rdatatype.IXFR:
            for at, version in enumerate(self.versions[:-1]):
                if soa_of(version)[0].serial == query.authority[0][0].serial:
                    return ixfr_records(self.versions[at:])
        return axfr_records(self.versions[-1])

    def behave(self, query):
        return transfer_wires(query, self.records(query), self.per_message)

    def on_transfer(self, script, kinds=("AXFR", "IXFR")):
        """Use `script` for transfers only."""
        self.script = lambda query: (
            script if query.question[0].rdtype.name in kinds else self.behave
        )(query)


def listening_socket():
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    sock.settimeout(30)
    return sock
