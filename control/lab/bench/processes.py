"""Find a server's processes, and count the CPU time of those that live and those that have gone."""

import ctypes
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36


def _stat(process: int) -> list[str]:
    """The fields of /proc/PID/stat from the state on."""
    return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()


def family(leader: int, namespace: str) -> list[int]:
    """The leader's session, and whatever else runs in the network namespace, such as a helper
    that has detached itself. Zombies are included."""
    network = os.stat(f"/var/run/netns/{namespace}").st_ino
    found = []
    for process in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with suppress(OSError):
            if process != os.getpid() and (
                os.getsid(process) == leader or os.stat(f"/proc/{process}/ns/net").st_ino == network
            ):
                found.append(process)
    return found


def is_running(process: int) -> bool:
    with suppress(FileNotFoundError, ProcessLookupError):
        return _stat(process)[0] not in "ZX"
    return False


class Stopwatch:
    """CPU seconds of a family of processes, in user space and in the kernel."""

    def __init__(self, leader: int, namespace: str) -> None:
        self._leader, self._namespace, self._departed = leader, namespace, 0.0

    def read(self) -> float:
        living = 0.0
        for process in family(self._leader, self._namespace):
            with suppress(OSError):
                fields = _stat(process)
                if fields[0] == "Z" and int(fields[1]) == os.getpid() and process != self._leader:
                    usage = os.wait4(process, 0)[2]
                    self._departed += usage.ru_utime + usage.ru_stime
                else:
                    living += time.clock_gettime(~process << 3 | 2)  # clock_getcpuclockid(3)
                    living += (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
        return living + self._departed


@contextmanager
def adopting_orphans() -> Iterator[None]:
    """NSD forks for each change and leaves the child an orphan, whose time would go to init."""
    prctl = ctypes.CDLL(None).prctl
    prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    try:
        yield
    finally:
        prctl(_PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0)


def reap(leader: int) -> None:
    """Collect the adopted members of a process group that has been ended."""
    with suppress(ChildProcessError):
        while os.waitpid(-leader, os.WNOHANG)[0]:
            pass
