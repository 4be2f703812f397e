"""What an operator may do to one primary zone, and what must then be served.

The model knows nothing of how Hairpin merges. Updates own the names in DYNAMIC and the file those
in STATIC, so the right records follow from the last act of each. They meet through copies of the
zone, flushes and freezes. Messages are made and read here, since dnspython would take most of
the time of a long run.
"""

import socket
import struct
from collections import Counter
from typing import NamedTuple

DYNAMIC, STATIC = ("d0", "d1", "d2"), ("s0", "s1", "s2")
A, SOA, AXFR, IN, NONE = 1, 6, 252, 1, 254
REFUSED = 5
PATIENCE = 240


class Version(NamedTuple):
    serial: int
    records: frozenset  # of (label, number), for the address 10.0.0.0 + number

    def only(self, labels):
        return frozenset(record for record in self.records if record[0] in labels)

    def text(self, origin):
        head = f"$ORIGIN {origin}\n$TTL 60\n@ SOA ns.invalid. a {self.serial} 9999 1 999999 60\n"
        rows = (f"{label} A 10.0.{n >> 8}.{n & 255}\n" for label, n in sorted(self.records))
        return head + "@ NS ns.invalid.\n" + "".join(rows)


def wire_name(text):
    return b"".join(bytes([len(label)]) + label.encode() for label in text.split("."))


class Connection:
    def __init__(self, port):
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=PATIENCE)
        self._stream = self._socket.makefile("rb")

    def close(self):
        self._stream.close()
        self._socket.close()

    def _ask(self, flags, origin, qtype, changes=()):
        head = struct.pack("!6H", 1, flags, 1, 0, len(changes), 0)
        wire = head + wire_name(origin) + struct.pack("!HH", qtype, IN) + b"".join(changes)
        self._socket.sendall(len(wire).to_bytes(2) + wire)

    def _read(self):
        if len(reply := self._stream.read(int.from_bytes(self._stream.read(2)))) < 12:
            raise ConnectionError("the server hung up")
        return reply

    def update(self, origin, removed, added):
        """Returns the rcode."""
        changes = [
            wire_name(f"{label}.{origin}") + struct.pack("!HHIHHH", A, rclass, ttl, 4, 10 << 8, n)
            for records, rclass, ttl in ((removed, NONE, 0), (added, IN, 60))
            for label, n in records
        ]
        self._ask(5 << 11, origin, SOA, changes)
        return self._read()[3] & 15

    def transfer(self, origin):
        """None if it is refused."""
        self._ask(0, origin, AXFR)
        serials, records = [], set()
        while len(serials) < 2:
            reply = self._read()
            if reply[3] & 15:
                return None
            at = _skip_name(reply, 12) + 4 if reply[5] else 12
            for _ in range(int.from_bytes(reply[6:8])):
                start, at = at, _skip_name(reply, at)
                rtype, _, _, size = struct.unpack_from("!HHIH", reply, at)
                at += 10 + size
                if rtype == SOA:
                    serials.append(int.from_bytes(reply[at - 20 : at - 16]))
                elif rtype == A:
                    records.add((_first_label(reply, start), int.from_bytes(reply[at - 2 : at])))
        return Version(serials[0], frozenset(records))


def _skip_name(wire, at):
    while 0 < wire[at] < 64:
        at += wire[at] + 1
    return at + (2 if wire[at] else 1)


def _first_label(wire, at):
    while wire[at] >= 0xC0:
        at = int.from_bytes(wire[at : at + 2]) & 0x3FFF
    return wire[at + 1 : at + 1 + wire[at]].decode()


class Life:
    """One sequence. `server` has `connection()` and `command(verb, origin)`, which gives errors."""

    def __init__(self, origin, path, chance, server):
        self.origin, self.path, self.chance, self.server = origin, path, chance, server
        self.takes_updates = chance.random() < 0.8
        self.story, self.done = [], Counter()
        self.configured, self.held = True, False  # in the file; by the server
        self.served, self.highest = None, 0
        self.is_news = False  # its serial has passed every earlier one, so a secondary must follow
        self.is_stirred = True  # may have changed since it was last checked
        self._numbers = iter(range(10, 1 << 16))
        self._begin_anew(serial=chance.randint(1, 3))

    def _begin_anew(self, serial):
        self._write(Version(serial, frozenset({("s0", next(self._numbers)), ("d0", 1)})))
        self.dynamic, self.static = self.file.only(DYNAMIC), self.file.only(STATIC)
        self.also_right = None  # an update that was cut off
        self.was_updated = False  # until then the file is all there is, however old
        self.loaded = self.file
        self.copies, self.fresh_copies, self.seen = [], [], set()
        self.is_stale = False  # the file is a copy from before it was last read

    def _write(self, version):
        self.file = version
        self.path.write_text(version.text(self.origin))

    def tell(self, *what):
        self.story.append(" ".join(map(str, what)))

    def expect(self, truth, complaint):
        assert truth, "\n".join([f"{self.origin} {complaint}, after:", *self.story])

    def act(self):
        if not self.configured or not self.held:
            acts = {self.come_back: 1} if not self.configured and not self.held else {}
        elif self.is_stale:
            acts = {self.mend: 2, self.update: 1, self.reload: 1}
        else:
            acts = {self.edit: 6, self.reload: 3, self.leave: 0.7}
            if self.takes_updates:
                acts |= {self.update: 9, self.copy: 3, self.paste: 3, self.flush: 1.5}
                acts |= {self.freeze_and_edit: 1, self.purge: 0.3} if self.is_read else {}
        if acts:
            (act,) = self.chance.choices(list(acts), list(acts.values()))
            self.done[act.__name__] += 1
            act()

    @property
    def is_read(self):
        return self.file == self.loaded

    def _edited(self, version, labels):
        label, records = self.chance.choice(labels), version.records
        if self.chance.random() < 0.5:
            records -= version.only([label])
        if records == version.records or self.chance.random() < 0.6:
            records |= {(label, next(self._numbers))}
        serials = [version.serial] * 2 + [version.serial + 1] * 2 + [self.highest + 1]
        if not self.takes_updates:
            serials.append(max(version.serial - 1, 1))
        return Version(self.chance.choice(serials), records)

    def edit(self):
        edited = self._edited(self.file, STATIC)
        if self.takes_updates:
            edited = edited._replace(serial=max(edited.serial, self.file.serial))
        self._write(edited)
        self.tell("edit", self.file)

    def update(self):
        record = self.chance.choice(DYNAMIC), self.chance.randint(1, 2)
        removed, added = ({record}, set()) if record in self.dynamic else (set(), {record})
        self.tell("update: remove", removed, "add", added)
        self.is_stirred, self.also_right = True, self.dynamic - removed | added
        rcode = self.server.connection().update(self.origin, removed, added)
        self.expect(rcode == 0, f"refused an update with rcode {rcode}")
        self.dynamic, self.also_right, self.was_updated = self.also_right, None, True

    def copy(self):
        """As by `dig AXFR`, into the zone's file or beside it."""
        self.tell("copy", self.served)
        self.copies.append(self.served)
        self.fresh_copies.append(self.served)
        if self.chance.random() < 0.6:
            self._write(self.served)
            self.tell("into the file")

    def paste(self):
        if not self.copies:
            return self.copy()
        self._write(self.chance.choice(self.copies))
        self.is_stale = self.file not in self.fresh_copies and not self.is_read
        self.tell("paste", self.file)

    def mend(self):
        self._write(self.served._replace(serial=self.served.serial + 1))
        self.is_stale = False
        self.tell("mend", self.file)

    def reload(self):
        self.tell("reload of the zone")
        self.was_loaded(self.server.command("reload", self.origin))

    def was_loaded(self, error):
        self.is_stirred |= not self.is_read or self.held != self.configured
        self.held = self.configured
        if not self.held or self.is_read:
            self.expect(not error, f"has the error: {error}")
        elif error:
            self.tell("refused:", error)
            self.done["refusal"] += 1
            self.expect(self.file in self.seen, f"refused a file that is no copy: {error}")
            self.is_stale = True
        elif self.was_updated:
            self.static = self.file.only(STATIC)
            self._file_was_read()
        else:
            self._serve_the_file()

    def _file_was_read(self):
        self.loaded, self.fresh_copies, self.is_stale = self.file, [], False

    def flush(self):
        text, error = self.path.read_text(), self.server.command("flush", self.origin)
        self.tell("flush", error)
        self.expect(not error or not self.is_read, f"was not flushed: {error}")
        if self.path.read_text() != text:
            self.expect(self.is_read, "lost the edits in its file")
            self.file = self.served
            self._file_was_read()

    def freeze_and_edit(self):
        self.tell("freeze")
        self.expect(not self.server.command("freeze", self.origin), "was not frozen")
        rcode = self.server.connection().update(self.origin, (), {("d0", 9)})
        self.expect(rcode == REFUSED, f"answered an update with rcode {rcode} while frozen")
        edited = self._edited(self.served, DYNAMIC + STATIC)
        self._write(edited._replace(serial=max(edited.serial, self.served.serial)))
        self.tell("edit and thaw", self.file)
        error = self.server.command("thaw", self.origin)
        self.expect(not error, f"was not thawed: {error}")
        self._serve_the_file()

    def _serve_the_file(self):
        self.dynamic, self.static = self.file.only(DYNAMIC), self.file.only(STATIC)
        self.is_stirred = True
        self._file_was_read()

    def purge(self):
        self.tell("purge")
        self.expect(not self.server.command("purge", self.origin), "was not purged")
        self.copies, self.was_updated = [], False
        self._serve_the_file()

    def leave(self):
        self.tell("leave the configuration")
        self._write(self.loaded)
        self.configured = False

    def come_back(self):
        self.configured = True
        if self.chance.random() < 0.6:
            self._begin_anew(self.chance.choice([1, self.highest, self.highest + 1]))
        self.tell("come back with", self.file)

    def check(self):
        if not self.is_stirred:
            return
        self.is_stirred = False
        self.served = served = self.server.connection().transfer(self.origin)
        self.tell("  serves", served)
        self.expect(
            (served is not None) == self.held, "is served, or not, against its configuration"
        )
        if served is None:
            return
        self.expect(
            served.only(DYNAMIC) in (self.dynamic, self.also_right), "lost or undid an update"
        )
        self.expect(served.only(STATIC) == self.static, "does not serve its file's records")
        self.was_updated |= served.only(DYNAMIC) != self.dynamic
        self.dynamic, self.also_right = served.only(DYNAMIC), None
        self.seen.add(served)
        self.is_news, self.highest = served.serial > self.highest, max(served.serial, self.highest)

    def is_followed(self, secondary):
        if self.served is None or not self.is_news:
            return True
        theirs = secondary.transfer(self.origin)
        if theirs is None or theirs.serial != self.served.serial:
            return False
        self.expect(theirs == self.served, f"differs at the secondary, which holds {theirs}")
        self.is_news = False
        self.done["followed"] += 1
        return True
