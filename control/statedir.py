"""The state directory: where it is, its lock, and the way to its control socket."""

import errno
import fcntl
import os
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

LOCK = "lock"
SOCKET = "control.sock"
_PEER = struct.Struct("iII")  # process, user and group
_UNWRITABLE = errno.EROFS, errno.ENOSPC, errno.EDQUOT
_MAX_SOCKET_PATH = 107


class Busy(Exception):
    """A live server holds the directory."""


def default_state_dir() -> Path:
    if os.geteuid() == 0:
        return Path("/var/lib/hairpin")
    base = Path(os.environ.get("XDG_STATE_HOME", ""))
    return (base if base.is_absolute() else Path.home() / ".local/state") / "hairpin"


@contextmanager
def socket_address(state_dir: Path) -> Iterator[str]:
    """A name for the control socket that fits a sockaddr_un, however long the real one is."""
    if len(os.fsencode(state_dir / SOCKET)) <= _MAX_SOCKET_PATH:
        yield str(state_dir / SOCKET)
        return
    folder = os.open(state_dir, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{SOCKET}"
    finally:
        os.close(folder)


def spare_address(state_dir: Path) -> str:
    """For a directory in which no socket can be made. The name is abstract, so it has no mode."""
    info = state_dir.stat()
    return f"\0hairpin/{info.st_dev}/{info.st_ino}"


def is_trusted(connection: socket.socket, *users: int) -> bool:
    """Whether the other end is root, ourselves or one of `users`."""
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size)
    return _PEER.unpack(credentials)[1] in (0, os.geteuid(), *users)


@contextmanager
def locked(state_dir: Path, patience: float) -> Iterator[None]:
    """Hold the directory. The kernel frees the lock however its holder ends, so none goes stale.

    The directory itself is locked, which needs no room on the disk. So is the file, if it can be
    had, because it names the holder and is all that earlier releases lock.
    """
    with ExitStack() as stack:
        stack.callback(os.close, folder := os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY))
        if (file := _open_lock(state_dir / LOCK)) is not None:
            stack.callback(os.close, file)
        deadline = time.monotonic() + patience
        while not (_try_lock(folder) and (file is None or _try_lock(file))):
            if time.monotonic() >= deadline:
                number = b"" if file is None else os.pread(file, 20, 0)
                holder = number.decode(errors="replace").strip() or "unknown"
                raise Busy(f"a server (process {holder}) is already using {state_dir}")
            time.sleep(0.02)
        # The number is only for the message above, so a full disk must not prevent a start.
        with suppress(OSError):
            if file is not None:
                os.pwrite(file, f"{os.getpid():<10}\n".encode(), 0)
        yield


def _open_lock(path: Path) -> int | None:
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    except OSError as error:
        if not is_unwritable(error, path.parent):
            raise
    with suppress(OSError):
        return os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
    return None


def is_unwritable(error: OSError, state_dir: Path) -> bool:
    """Whether the directory is full or read-only, and not just another user's."""
    is_denied = error.errno in (errno.EACCES, errno.EPERM)
    return error.errno in _UNWRITABLE or (
        is_denied and os.geteuid() in (0, state_dir.stat().st_uid)
    )


def _try_lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno != errno.EBADF:  # NFS locks only what is open for writing
            raise
    return True
