"""The suggestion server in a thread, in front of a scripted resolver, all on loopback."""

import asyncio
import contextlib
import http.client
import json
import socket
import socketserver
import threading

import dns.exception
import dns.message
import dns.rcode
import dns.rdatatype
import dns.rrset

from hairpin.suggest.config import load_config
from hairpin.suggest.server import running
from support.server import free_port

OPTED_IN, PLAIN, STRANGER = "127.0.1.1", "127.0.2.1", "127.1.0.1"
REDIRECT_V4, REDIRECT_V6 = "192.0.2.80", "2001:db8::80"
SEEDS = "example.com\nexample.org\nwikipedia.org\nxn--bcher-kva.example\n"


class Resolver:
    """Names in `hosts` have an IPv4 address, and no others exist, unless `script` is set."""

    def __init__(self):
        self.hosts = {"example.com", "example.org", "wikipedia.org"}
        self.script = None
        self.port = free_port()
        self.queries = []

    def answer(self, query):
        reply = dns.message.make_response(query, recursion_available=True)
        question = query.question[0]
        exists = question.name.to_text(omit_final_dot=True).lower() in self.hosts
        if exists and question.rdtype == dns.rdatatype.A:
            reply.answer.append(dns.rrset.from_text(question.name, 300, "IN", "A", "192.0.2.1"))
        else:
            reply.set_rcode(dns.rcode.NOERROR if exists else dns.rcode.NXDOMAIN)
            reply.authority.append(dns.rrset.from_text(".", 60, "IN", "SOA", "a. b. 1 2 3 4 60"))
        return reply

    def replies(self, wire):
        try:
            query = dns.message.from_wire(wire, keyring=False)
        except (dns.exception.DNSException, ValueError):
            return [wire[:2] + b"\x80\x01" + bytes(8)]  # FORMERR
        self.queries.append(query)
        replies = self.script(query) if self.script else [self.answer(query)]
        return [r if isinstance(r, bytes) else r.to_wire() for r in replies]

    @contextlib.contextmanager
    def running(self):
        def datagram(request, peer, _):
            for reply in self.replies(request[0]):
                request[1].sendto(reply, peer)

        def stream(connection, *_):
            size = int.from_bytes(connection.recv(2, socket.MSG_WAITALL))
            for reply in self.replies(connection.recv(size, socket.MSG_WAITALL)):
                connection.sendall(len(reply).to_bytes(2) + reply)

        class Streams(socketserver.ThreadingTCPServer):
            request_queue_size = 128

        with contextlib.ExitStack() as stack:
            for kind, handler in ((socketserver.ThreadingUDPServer, datagram), (Streams, stream)):
                server = stack.enter_context(kind(("127.0.0.1", self.port), handler))
                threading.Thread(target=server.serve_forever, args=(0.005,)).start()
                stack.callback(server.shutdown)
            yield self


def ask_bytes(port, wire, source=PLAIN, tcp=False, server="127.0.0.1"):
    with socket.socket(type=socket.SOCK_STREAM if tcp else socket.SOCK_DGRAM) as sock:
        sock.settimeout(20)
        sock.bind((source, 0))
        sock.connect((server, port))
        if not tcp:
            sock.send(wire)
            return sock.recv(65535)
        sock.sendall(len(wire).to_bytes(2) + wire)
        with sock.makefile("rb") as stream:
            return stream.read(int.from_bytes(stream.read(2)))


class Server:
    """Use as a context manager. Entering again is a restart with the same state."""

    def __init__(self, folder, upstream_port, **settings):
        self.port, self.page_port = free_port(), free_port()
        (folder / "names.txt").write_text(SEEDS)
        self.settings = {
            "upstream": f"127.0.0.1:{upstream_port}",
            "listen": f"127.0.0.1:{self.port}",
            "page_listen": f"127.0.0.1:{self.page_port}",
            "clients": "127.0.0.0/16",
            "opt_in": "127.0.1.0/24",
            "redirect": [REDIRECT_V4, REDIRECT_V6],
            "exclude": "blocklist.example",
            "names": str(folder / "names.txt"),
            "state_dir": str(folder / "state"),
            "timeout": 15,
        } | settings

    def __enter__(self):
        self.errors = []
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda _, context: self.errors.append(context))
        self._running = running(load_config(None, self.settings))
        self._loop.run_until_complete(self._running.__aenter__())
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.run_until_complete(self._running.__aexit__(None, None, None))
        self._loop.close()
        assert not self.errors

    def ask(self, name, rdtype="A", source=OPTED_IN, tcp=False, **options):
        query = dns.message.make_query(name, rdtype, **options)
        reply = dns.message.from_wire(ask_bytes(self.port, query.to_wire(), source, tcp))
        assert query.is_response(reply)
        return reply

    def fetch(self, host, path="/", source=OPTED_IN, method="GET", **headers):
        """The response, with its text as `body`."""
        connection = http.client.HTTPConnection("127.0.0.1", self.page_port, 20, (source, 0))
        with contextlib.closing(connection):
            connection.request(method, path, headers={"Host": host, **headers})
            response = connection.getresponse()
            response.body = response.read().decode()
            return response

    def suggestions(self, host):
        body = self.fetch(host, Accept="application/json").body
        return [entry["name"] for entry in json.loads(body)["suggestions"]]
