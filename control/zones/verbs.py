"""What the operator asks of a primary's zone: to write its file, or to forget its journal."""

import os
import stat
from contextlib import suppress

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.zone import Zone

from . import files
from .change import is_same, serial
from .holding import Holding
from .holdings import CommitError, Holdings
from .intake import unfetched
from .journal import Journal, sync
from .journal_format import JournalError
from .ledger import Entry
from .serial import is_newer
from .state import State


class VerbError(Exception):
    """Nothing was changed; the message says why."""


def _file_zone(holding: Holding) -> Zone:
    spec = holding.spec
    if spec.preloaded or spec.file is None:
        return spec.preloaded or Zone.unavailable(holding.origin)
    reading = files.Reader().read(spec.file, holding.origin)
    if reading.zone is None:
        raise VerbError(reading.errors[0])
    return reading.zone


def flush(holdings: Holdings, holding: Holding) -> str:
    """Write the served version to the zone's file. The caller holds the lock."""
    state, file = holding.state, holding.spec.file
    if state is None:
        raise VerbError("it has no data to write")
    if state.filed is None:
        holding.journal.rewrite(state, durable=True)
        return f"stored serial {serial(state.zone)} in {holding.journal.path}"
    if not state.has_updates:
        return "its file holds all that is served"
    if file is None or holding.spec.preloaded:
        raise VerbError("it comes from an image, so it has no file; `hairpin zone dump` prints it")
    stamp = files.stamp(file)
    if sharer := next((each for each in holdings.all() if _shares(each, holding, stamp)), None):
        raise VerbError(f"{file} is also read by {sharer.name}; give the zone a file of its own")
    is_unread = stamp is not None and not files.are_current(holding.sources, file)
    if is_unread and not is_same(_file_zone(holding), state.filed):
        raise VerbError(f"{file} has edits that would be lost; reload the zone first")
    _write(state.zone, file, stamp)
    holding.sources = holding.error = None
    # Should this fail, the next reload finds that the file has caught up.
    holdings.commit(holding, state.replaced_by(state.zone, state.zone, True), None)
    return f"wrote serial {serial(state.zone)} to {file}"


def _shares(other: Holding, holding: Holding, stamp: files.Stamp | None) -> bool:
    """One template may serve many zones, under any of its names."""
    if other is holding:
        return False
    read = other.sources if isinstance(other.sources, dict) else {other.spec.file: other.sources}
    return holding.spec.file in read or (stamp is not None and stamp in read.values())


def _write(zone: Zone, file: str, stamp: files.Stamp | None) -> None:
    import tempfile

    from hairpin.compiler.text.writer import zone_text

    folder, name = os.path.split(target := os.path.realpath(file))
    scratch = None
    try:
        descriptor, scratch = tempfile.mkstemp(prefix=f".{name[:200]}.", dir=folder)
        with open(descriptor, "wb") as stream:
            with suppress(FileNotFoundError):
                old = os.stat(target)
                os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
                for owner in -1, old.st_uid:  # as far as our rights reach
                    with suppress(PermissionError):
                        os.fchown(descriptor, owner, old.st_gid)
            stream.writelines(zone_text(zone))
            stream.flush()
            os.fsync(descriptor)
        if files.stamp(file) != stamp:
            raise VerbError(f"{file} was changed meanwhile; reload the zone first")
        os.replace(scratch, target)
        scratch = None
        sync(folder)
    except OSError as error:
        raise VerbError(f"cannot write {file}: {error.strerror}") from None
    finally:
        if scratch:
            with suppress(OSError):
                os.unlink(scratch)


def purge_held(holdings: Holdings, holding: Holding, force: bool) -> list[str]:
    """Serve the file alone, or for a secondary nothing. The caller holds the lock.

    Returns warnings.
    """
    before, state, notes = holding.state, None, []
    if not force and ((before and before.has_updates) or holding.journal.is_precious):
        raise VerbError(
            "its journal is the only copy of its updates; "
            "`hairpin zone flush` saves them, and --force discards them"
        )
    if not holding.spec.primaries:
        filed = _file_zone(holding)
        if before:
            state = before.replaced_by(filed, filed, keep_history=False)
            state = State(filed, filed, (), state.checked_at, state.doubt)
            is_news = is_newer(serial(filed), serial(before.zone)) or is_same(filed, before.zone)
            if holding.spec.allow_transfer and not is_news:
                notes.append(unfetched(serial(before.zone), serial(filed)))
        else:
            state = holding.first_state(filed)
    if before:
        holding.former = Entry.of(before)
        holdings.ledger.note(holding.origin, holding.former)
        with suppress(JournalError):  # on a full disk, there is room once the journal has gone
            holdings.ledger.save()
    holding.journal.forget()
    holdings.shelf.purge(holding.origin)
    holding.known_journal = holding.sources = holding.error = None
    holdings.commit(holding, state, None)
    return notes


def purge_absent(holdings: Holdings, origin: Name) -> None:
    """Remove what is stored for a zone that is not configured."""
    if state := Journal(holdings.shelf.folder, origin, primary=True).read():
        if text := holdings.ledger.read().get(origin):
            state = Entry.from_text(text).recalled_in(state)
        holdings.ledger.note(origin, Entry.of(state))
        with suppress(JournalError):
            holdings.ledger.save()
    if not holdings.shelf.purge(origin):
        raise VerbError("no such zone is served, and nothing of one is stored")


REFUSALS = VerbError, CommitError, JournalError
