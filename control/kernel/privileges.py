"""Which capabilities this process lacks, and giving up those that it no longer needs."""

import ctypes
import os
import pwd
from enum import IntFlag
from pathlib import Path

from hairpin.control.kernel.errors import DatapathError


class Capability(IntFlag):
    DAC_OVERRIDE = 1 << 1
    SETGID = 1 << 6
    SETUID = 1 << 7
    NET_BIND_SERVICE = 1 << 10
    NET_ADMIN = 1 << 12
    SYS_ADMIN = 1 << 21
    PERFMON = 1 << 38
    BPF = 1 << 39


# Without CAP_PERFMON the verifier forbids the pointer arithmetic that the programs need.
_FOR_LOADING = Capability.BPF | Capability.PERFMON
FOR_KERNEL_PATH = _FOR_LOADING | Capability.NET_ADMIN
_PR_SET_KEEPCAPS, _PR_SET_NAME, _PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS = 8, 15, 24, 38
_CAPABILITY_VERSION_3 = 0x20080522
_libc = ctypes.CDLL(None, use_errno=True)


def held() -> Capability:
    """The calling thread's effective set."""
    status = Path("/proc/thread-self/status").read_bytes()
    return Capability(int(status.partition(b"\nCapEff:")[2].split()[0], 16))


def shortfall(needed: Capability = FOR_KERNEL_PATH) -> str | None:
    """A sentence that names the missing capabilities, if any."""
    have = held()
    if Capability.SYS_ADMIN in have:
        have |= _FOR_LOADING
    names = [f"CAP_{each.name}" for each in Capability if each in needed and each not in have]
    if not names:
        return None
    them = "it" if len(names) == 1 else "them"
    return f"missing {', '.join(names)} (run as root, or grant {them} to the service or container)"


def in_user_namespace() -> bool:
    identity_map = Path("/proc/self/uid_map")
    return identity_map.exists() and identity_map.read_text().split() != ["0", "0", "4294967295"]


def for_loader(uses_kernel: bool) -> Capability:
    keep = Capability.NET_BIND_SERVICE  # for addresses that appear later
    if uses_kernel:
        keep |= FOR_KERNEL_PATH
        if _FOR_LOADING not in held():
            keep |= Capability.SYS_ADMIN
    return keep


def uid_of(user: str | None) -> int:
    return os.geteuid() if user is None else _account(user).pw_uid


def name_process(name: str) -> None:
    _libc.prctl(_PR_SET_NAME, name.encode())


def drop_privileges(keep: Capability, user: str | None) -> None:
    """For good. Capabilities belong to a thread, so no other may have been started."""
    have = held()
    if have and len(os.listdir("/proc/self/task")) > 1:
        raise RuntimeError("privileges must be dropped before any thread is started")
    if user is None:
        # Root is expected to read any zone file, such as one in someone's home.
        keep |= Capability.DAC_OVERRIDE
    # This needs CAP_SETPCAP. Where it fails, "no new privileges" below closes the same door.
    for number in range(64):
        if not keep >> number & 1:
            _prctl(_PR_CAPBSET_DROP, number)
    if user is not None:
        _become(user)
    if (have and _keep_only(keep & have)) or _prctl(_PR_SET_NO_NEW_PRIVS, 1):
        raise DatapathError(f"cannot drop privileges: {os.strerror(ctypes.get_errno())}")


def _account(user: str) -> pwd.struct_passwd:
    try:
        return pwd.getpwnam(user)
    except KeyError:
        raise DatapathError(f"cannot run as {user}: there is no such user") from None


def _become(user: str) -> None:
    account = _account(user)
    if os.getresuid() == (account.pw_uid,) * 3:
        return
    if missing := shortfall(Capability.SETUID | Capability.SETGID):
        raise DatapathError(f"cannot run as {user}: {missing}")
    _prctl(_PR_SET_KEEPCAPS, 1)
    try:
        os.initgroups(user, account.pw_gid)
        os.setresgid(account.pw_gid, account.pw_gid, account.pw_gid)
        os.setresuid(account.pw_uid, account.pw_uid, account.pw_uid)
    except OSError as error:
        raise DatapathError(f"cannot run as {user}: {error.strerror}") from None
    _prctl(_PR_SET_KEEPCAPS, 0)


def _keep_only(keep: Capability) -> int:
    high, low = divmod(keep, 1 << 32)
    header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0)
    sets = (ctypes.c_uint32 * 6)(low, low, 0, high, high, 0)  # effective, permitted, inheritable
    return int(_libc.capset(header, sets))


def _prctl(option: int, value: int) -> int:
    return int(_libc.prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0))))
