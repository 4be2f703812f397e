"""Small dealings with the machine: systemd, the allocator, limits and the state directory."""

import os
import resource
import socket
import time
from contextlib import suppress
from pathlib import Path

from hairpin.control.kernel.memory import release_memory as release_memory
from hairpin.control.kernel.memory import use_one_heap as use_one_heap

_MOST_DEFAULT_WORKERS = 8


class StartError(Exception):
    """The server cannot start; the message says why."""


def notify_systemd(*lines: str) -> None:
    """sd_notify(3). Does nothing outside a service of Type=notify."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        message = "\n".join((*lines, f"MONOTONIC_USEC={time.monotonic_ns() // 1000}"))
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.settimeout(1)
            sock.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


def allow_many_connections() -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def check_installation_is_readable(user: str) -> None:
    """Modules are imported as they are needed, so this would otherwise fail at a random moment."""
    for module in (socket.__file__, __file__):
        if not os.access(module, os.R_OK):
            folder = Path(module).parent
            raise StartError(
                f"{user} cannot read {folder}; install Python and Hairpin where it can"
            )


def default_workers() -> int:
    return min(len(os.sched_getaffinity(0)), _MOST_DEFAULT_WORKERS)


def make_state_dir(state_dir: Path, user: str | None) -> None:
    """A directory that we make, or find empty, goes to `user`. One in use is never re-owned."""
    import pwd

    try:
        owner = pwd.getpwnam(user) if user else None
    except KeyError:
        raise StartError(f"server.user: there is no user named {user!r}") from None
    try:
        state_dir.mkdir(0o700, parents=True, exist_ok=True)
        if owner and state_dir.stat().st_uid != owner.pw_uid:
            if any(state_dir.iterdir()):
                raise StartError(
                    f"{user} does not own {state_dir}; run: chown -R {user}: {state_dir}"
                )
            os.chown(state_dir, owner.pw_uid, owner.pw_gid)
    except OSError as error:
        cause = "it is not a directory" if isinstance(error, FileExistsError) else error.strerror
        raise StartError(f"cannot use the state directory {state_dir}: {cause}") from None
