"""Whose programs are on an interface, and whether their daemon still lives.

Both facts are kept in the kernel, where they last exactly as long as what they describe. The
claim is the name of the tc filter; life is an abstract socket, which belongs to the namespace.
"""

import errno
import hashlib
import os
import re
import socket
import struct
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.libbpf import BpfError, Program, Resource
from hairpin.control.kernel.programs import XDP_NAME

LOADER_NAME = "hairpin-loader"
DYING_SECONDS = 2  # that a loader may take to follow its server
_VERSION = 1
_LABEL = re.compile(
    rf"hairpin/{_VERSION} owner=(\w+) uid=(\d+) qdisc=(made|found) xdp=(\d+(?:,\d+)*)"
)
_CREDENTIALS = struct.Struct("=iII")


class InUse(DatapathError):
    """The interface belongs to a server that this one must leave alone."""


@dataclass(frozen=True)
class Claim:
    owner: str  # see `owner_of`
    uid: int
    made_qdisc: bool
    # The XDP program being attached and the one that it replaces, or 0. Reading a program's name
    # takes CAP_SYS_ADMIN; this list does not.
    xdp_ids: frozenset[int]

    def to_label(self) -> str:
        qdisc = "made" if self.made_qdisc else "found"
        ids = ",".join(map(str, sorted(self.xdp_ids)))
        return f"hairpin/{_VERSION} owner={self.owner} uid={self.uid} qdisc={qdisc} xdp={ids}"

    @classmethod
    def from_label(cls, label: str | None) -> Self | None:
        """None unless the filter is Hairpin's."""
        if label is None or not label.startswith("hairpin/"):
            return None
        if (match := _LABEL.fullmatch(label)) is None:
            raise InUse("a newer Hairpin attached its programs here; use it to run `hairpin stop`")
        owner, uid, qdisc, ids = match.groups()
        return cls(owner, int(uid), qdisc == "made", frozenset(map(int, ids.split(","))))


def owner_of(state_dir: Path) -> str:
    return hashlib.sha256(os.fsencode(state_dir.resolve())).hexdigest()[:16]


def program_name(number: int) -> str | None:
    try:
        with Program.by_id(number) as program:
            return program.name
    except BpfError:
        return None


def is_hairpins(xdp_id: int, claim: Claim | None) -> bool:
    return (claim is not None and xdp_id in claim.xdp_ids) or program_name(xdp_id) == XDP_NAME


def _lock_name(index: int) -> str:
    return f"\0hairpin/interface/{index}"


def live_daemon(index: int, claim: Claim | None) -> int | None:
    """The process that holds an interface's lock; 0 if it is in another PID namespace."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(_lock_name(index)):
            return None
        credentials = probe.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    pid, uid, _ = _CREDENTIALS.unpack(credentials)
    # Anyone can bind an abstract name, and that must not keep a server off its interface.
    return _server_of(pid) if uid in (0, os.geteuid(), claim.uid if claim else 0) else None


def _server_of(pid: int) -> int:
    with suppress(OSError):
        name, _, rest = Path(f"/proc/{pid}/stat").read_bytes().partition(b"(")[2].rpartition(b")")
        if name == LOADER_NAME.encode():
            return int(rest.split()[1])
    return pid


class Lock(Resource):
    """Held while a daemon manages an interface. Raises InUse if another one does."""

    def __init__(self, index: int, claim: Claim | None, patience: float = 0) -> None:
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline and live_daemon(index, claim) is not None:
            time.sleep(0.02)
        self.index = index
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.setblocking(False)
        try:
            self._socket.bind(_lock_name(index))
            self._socket.listen(socket.SOMAXCONN)
        except OSError as error:
            self.close()
            if error.errno != errno.EADDRINUSE:
                raise
            if (pid := live_daemon(index, claim)) is not None:
                raise InUse(f"another Hairpin server (process {pid}) is attached") from None

    def dismiss_callers(self) -> None:
        """Each look from another process stays queued, and a full queue would pass for death."""
        with suppress(OSError):
            while True:
                self._socket.accept()[0].close()

    def close(self) -> None:
        self._socket.close()
