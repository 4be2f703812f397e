"""All that a server needs capabilities for, as requests.

The server parses the network's bytes, so nothing that it sends is trusted. It names no program,
file or interface: those are fixed before it starts. It can ask only for stores of a bounded number
and size, for Hairpin's own programs over them, and for its own sockets to be bound and enlarged.
"""

import errno
import os
import re
import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from hairpin.compiler.store.layout import CHUNK
from hairpin.control.kernel import leftovers, privileges, topology
from hairpin.control.kernel.attachment import Hook
from hairpin.control.kernel.claim import owner_of
from hairpin.control.kernel.entry import Pins
from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.libbpf import Map, Resource
from hairpin.control.kernel.occupants import refusal
from hairpin.control.kernel.programs import Maps, Programs, explain

FORCED_BUFFERS = {socket.SO_SNDBUF: 32, socket.SO_RCVBUF: 33}  # and their SO_...BUFFORCE
_DNS_PORTS = frozenset({53, 853})
_LARGEST_STORE = 1 << 32
_MOST_STORES = 4
_LARGEST_BUFFER = 16 << 20


@dataclass(frozen=True)
class Charter:
    """What a loader may do."""

    interfaces: tuple[str, ...]
    mode: str
    state_dir: Path
    user: str | None = None
    ports: frozenset[int] = frozenset()  # besides the DNS's own
    config: Path | None = None  # a reload may add the ports that it names

    def to_fields(self) -> list[Any]:
        """That JSON can hold."""
        paths = str(self.state_dir), self.config and str(self.config)
        return [self.interfaces, self.mode, self.user, sorted(self.ports), *paths]

    @classmethod
    def from_fields(cls, fields: list[Any]) -> Self:
        interfaces, mode, user, ports, state_dir, config = fields
        config = config and Path(config)
        return cls(tuple(interfaces), mode, Path(state_dir), user, frozenset(ports), config)


class Reply(NamedTuple):
    value: Any = None  # that JSON can hold
    descriptors: Sequence[int] = ()  # the receiver's to close


@dataclass
class _Store(Resource):
    map: Map
    programs: Programs | None = None

    def close(self) -> None:
        for each in filter(None, (self.programs, self.map)):
            each.close()


def _whole(value: object, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise DatapathError(f"the loader wants a whole number from {least} to {most}")
    return value


class Loader:
    """Make it before dropping privileges. One thread may `load` while another does the rest."""

    def __init__(self, charter: Charter) -> None:
        self._charter, self._owner = charter, owner_of(charter.state_dir)
        self._note = leftovers.read_note(charter.state_dir)
        self.uses_kernel = bool(charter.interfaces or self._note)
        self._pins = Pins(self._owner)
        if self.uses_kernel:
            self._pins.open(privileges.uid_of(charter.user))
        inherited = self._note.xdp_ids if self._note else frozenset()
        self._hooks = [
            Hook(name, charter.mode, self._owner, inherited, self._pins)
            for name in dict.fromkeys(charter.interfaces)
        ]
        self._maps: Maps | None = None
        self._stores: dict[int, _Store] = {}  # made, and not installed yet
        self._serving: _Store | None = None
        self._has_settled = False
        self._storing = threading.Lock()

    def obey(self, request: object, descriptors: Sequence[int] = ()) -> Reply:
        """Raises DatapathError, or OSError for a socket."""
        match request, descriptors:
            case ["maps"], []:
                return self._explained(self._make_maps)
            case ["store", capacity], []:
                return self._explained(lambda: self._make_store(capacity))
            case ["load", number], []:
                return self._explained(lambda: self._load(number))
            case ["discard", number], []:
                with suppress(DatapathError):
                    self._take(number).close()
            case ["install", number], []:
                return self._install(None if number is None else self._take(number))
            case ["refresh", bool(again)], []:
                return self._refresh(again)
            case ["sweep"], []:
                self._sweep()
            case ["close", bool(detach)], []:
                self.close(detach)
            case ["bind", str(host), port, scope], [fd]:
                self._bind(fd, host, _whole(port, 1, 65535), _whole(scope, 0, (1 << 31) - 1))
            case ["enlarge", socket.SO_SNDBUF | socket.SO_RCVBUF as option, size], [fd]:
                with socket.socket(fileno=os.dup(fd)) as sock:
                    size = _whole(size, 0, _LARGEST_BUFFER)
                    sock.setsockopt(socket.SOL_SOCKET, FORCED_BUFFERS[option], size)
            case _:
                raise DatapathError("the loader knows no such request")
        return Reply()

    def close(self, detach: bool) -> None:
        """Without `detach` the kernel goes on answering, until another daemon takes over."""
        try:
            if detach and self._has_settled:
                self._each(Hook.detach)
        finally:
            for hook in self._hooks:
                hook.release(self._serving.programs if self._serving else None)
            with self._storing:
                held = (*self._stores.values(), self._serving, self._maps, self._pins)
                self._stores, self._serving, self._maps, self._hooks = {}, None, None, []
            for each in filter(None, held):
                each.close()

    def _explained(self, step: Callable[[], Reply]) -> Reply:
        try:
            return step()
        except OSError as error:
            raise DatapathError(explain(error)) from None

    def _make_maps(self) -> Reply:
        if self._charter.mode == "userspace":
            raise DatapathError("userspace mode was asked for")
        if missing := privileges.shortfall():
            raise DatapathError(missing)
        self._maps = self._maps or Maps()
        return Reply(None, list(map(os.dup, self._maps.descriptors)))

    def _make_store(self, capacity: object) -> Reply:
        with self._storing:
            if self._maps is None or len(self._stores) >= _MOST_STORES:
                raise DatapathError("the loader has no room for another store")
            made = self._maps.new_store(_whole(capacity, CHUNK >> 8, _LARGEST_STORE))
            self._stores[made.id] = _Store(made)
            return Reply(made.id, [os.dup(made.fd)])

    def _load(self, number: object) -> Reply:
        """The store is out of the others' reach meanwhile."""
        store = self._take(number)
        try:
            if self._maps and not store.programs:
                store.programs = Programs(self._maps, store.map)
        finally:
            with self._storing:
                self._stores[store.map.id] = store
        return Reply()

    def _take(self, number: object) -> _Store:
        with self._storing:
            if type(number) is not int or number not in self._stores:
                raise DatapathError("the loader has no such store")
            return self._stores.pop(number)

    def _install(self, store: _Store | None) -> Reply:
        """With None, only a dead daemon's programs are taken off."""
        old, self._serving = self._serving, store
        is_first, self._has_settled = not self._has_settled, True
        try:
            self._settle(is_first)
        except DatapathError:
            if old:
                old, self._serving = store, old
                self._settle(first=False)
            raise
        finally:
            # The kernel keeps a program and its maps for as long as a packet is in them.
            if old:
                old.close()
        self._pins.remove_own(but={hook.entry.id for hook in self._hooks if hook.entry})
        return self._standing()

    def _refresh(self, again: bool) -> Reply:
        for hook in self._hooks if again else ():
            hook.forget_refusals()
        if self._serving:
            self._settle(first=False)
        return self._standing()

    def _settle(self, first: bool) -> None:
        programs = self._serving.programs if self._serving else None
        self._each(lambda hook, links: hook.settle(links, programs, first))

    def _each(self, step: Callable[[Hook, topology.Links], None]) -> None:
        """One interface's failure does not keep the others from their turn."""
        problems = []
        try:
            links = topology.read_links()
        except OSError as error:
            raise DatapathError(f"cannot list the interfaces: {error.strerror}") from None
        for hook in self._hooks:
            try:
                step(hook, links)
            except OSError as error:
                problems.append(f"{hook.name}: {refusal(error)}")
            except DatapathError as error:
                problems.append(str(error))
        if problems:
            raise DatapathError("; ".join(problems))

    def _standing(self) -> Reply:
        """Each interface's mode and reasons, and the ids that its XDP program may have."""
        programs = self._serving.programs if self._serving else None
        ids = [hook.entry.id for hook in self._hooks if hook.entry]
        modes = {hook.name: (hook.mode, hook.reasons) for hook in self._hooks}
        return Reply((modes, [*ids, programs.xdp.id] if programs else []))

    def _sweep(self) -> None:
        """The dead daemon may have served other interfaces too."""
        if self._note:
            links = topology.read_links()
            served = filter(None, (topology.named(links, hook.name) for hook in self._hooks))
            # A server can write its note, so away from its interfaces only claims are believed.
            note = replace(self._note, xdp_ids=frozenset())
            leftovers.sweep(self._owner, note, {link.index for link in served})

    def _bind(self, fd: int, host: str, port: int, scope: int) -> None:
        if port not in _DNS_PORTS | self._charter.ports and not self._is_configured(port):
            raise OSError(errno.EPERM, "a port below 1024 must be in the configuration file")
        with socket.socket(fileno=os.dup(fd)) as sock:
            if sock.family not in (socket.AF_INET, socket.AF_INET6):
                raise DatapathError("the loader binds only IP sockets")
            socket.inet_pton(sock.family, host)  # or bind() would look a name up
            sock.bind((host, port) if sock.family == socket.AF_INET else (host, port, 0, scope))

    def _is_configured(self, port: int) -> bool:
        with suppress(OSError):
            if path := self._charter.config:
                text = path.read_bytes().replace(b"\0", b"")  # it may be UTF-16
                return bool(re.search(rb"[:@]0*%d\b" % port, text))
        return False
