"""The system's libbpf 1.x, as ctypes sees it: prototypes, structures, errors and messages."""

import ctypes
import errno
import functools
import os
import threading
from ctypes import c_char, c_char_p, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from typing import Any, ClassVar

_WARNING = 0  # LIBBPF_WARN
_PrintFunction = ctypes.CFUNCTYPE(c_int, c_int, c_char_p, c_void_p)
SampleFunction = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t)


class BpfError(OSError):
    """libbpf or the kernel refused. `reason` is in their words; `log` is the verifier's."""

    def __init__(self, number: int, action: str, reason: str = "", log: str = "") -> None:
        self.reason = reason or os.strerror(number)
        self.log = log
        super().__init__(number, f"{action}: {self.reason}")

    def __str__(self) -> str:
        return "\n".join([str(self.strerror), *self.log.splitlines()[-12:]])


class Options(ctypes.Structure):
    """libbpf's option structures open with their own size, so later fields can be left out."""

    _fields_: ClassVar[Any] = (("size", c_size_t),)

    def __init__(self, **fields: object) -> None:
        super().__init__(ctypes.sizeof(self), **fields)


class MapOptions(Options):
    _fields_ = (("btf", c_uint32 * 4), ("inner_map_fd", c_uint32), ("map_flags", c_uint32))


class XdpOptions(Options):
    _fields_ = (("old_prog_fd", c_int),)


class RunOptions(Options):
    _fields_ = (
        ("data_in", c_char_p),
        ("data_out", c_void_p),
        ("data_size_in", c_uint32),
        ("data_size_out", c_uint32),
        ("ctx_in", c_char_p),
        ("ctx_out", c_void_p),
        ("ctx_size_in", c_uint32),
        ("ctx_size_out", c_uint32),
        ("retval", c_uint32),
        ("repeat", c_int),
        ("duration", c_uint32),
    )


class MapInfo(ctypes.Structure):
    _fields_ = (
        *((name, c_uint32) for name in ("type", "id", "key_size", "value_size", "entries")),
        ("flags", c_uint32),
        ("name", c_char * 16),
    )


class ProgramInfo(ctypes.Structure):
    _fields_ = (
        ("type", c_uint32),
        ("id", c_uint32),
        ("before_name", c_uint64 * 7),
        ("name", c_char * 16),
        ("after_name", c_uint64 * 17),
        ("verified_instructions", c_uint32),
    )


_P = c_void_p
_PROTOTYPES: dict[str, tuple[Any, ...]] = {
    "libbpf_set_print": (_P, _PrintFunction),
    "libbpf_version_string": (c_char_p,),
    "libbpf_num_possible_cpus": (c_int,),
    "bpf_object__open_mem": (_P, c_char_p, c_size_t, _P),
    "bpf_object__load": (c_int, _P),
    "bpf_object__close": (None, _P),
    "bpf_object__find_map_by_name": (_P, _P, c_char_p),
    "bpf_object__find_program_by_name": (_P, _P, c_char_p),
    "bpf_object__next_program": (_P, _P, _P),
    "bpf_program__fd": (c_int, _P),
    "bpf_program__set_log_buf": (c_int, _P, _P, c_size_t),
    "bpf_map__fd": (c_int, _P),
    "bpf_map__type": (c_int, _P),
    "bpf_map__key_size": (c_uint32, _P),
    "bpf_map__value_size": (c_uint32, _P),
    "bpf_map__max_entries": (c_uint32, _P),
    "bpf_map__map_flags": (c_uint32, _P),
    "bpf_map__set_max_entries": (c_int, _P, c_uint32),
    "bpf_map__reuse_fd": (c_int, _P, c_int),
    "bpf_map_create": (c_int, c_int, c_char_p, c_uint32, c_uint32, c_uint32, _P),
    "bpf_map_lookup_elem": (c_int, c_int, _P, _P),
    "bpf_map_update_elem": (c_int, c_int, _P, _P, c_uint64),
    "bpf_obj_pin": (c_int, c_int, c_char_p),
    "bpf_obj_get": (c_int, c_char_p),
    "bpf_obj_get_info_by_fd": (c_int, c_int, _P, _P),
    "bpf_prog_get_fd_by_id": (c_int, c_uint32),
    "bpf_prog_query": (c_int, c_int, c_int, c_uint32, _P, _P, _P),
    "bpf_prog_test_run_opts": (c_int, c_int, _P),
    "bpf_xdp_attach": (c_int, c_int, c_int, c_uint32, _P),
    "ring_buffer__new": (_P, c_int, SampleFunction, _P, _P),
    "ring_buffer__poll": (c_int, _P, c_int),
    "ring_buffer__consume": (c_int, _P),
    "ring_buffer__free": (None, _P),
}

_format = ctypes.CDLL(None).vsnprintf
_format.argtypes = (_P, c_size_t, c_char_p, _P)
_this_thread = threading.local()


def _keep_warning(level: int, template: bytes, arguments: int) -> int:
    if level == _WARNING:
        text = ctypes.create_string_buffer(512)
        _format(text, len(text), template, arguments)
        _this_thread.warnings.append(text.value.decode(errors="replace").strip())
    return 0


_PRINT = _PrintFunction(_keep_warning)


@functools.cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libbpf.so.1", use_errno=True)
    except OSError as error:
        advice = "install libbpf 1.x (Debian: apt install libbpf1)"
        raise BpfError(errno.ENOENT, "libbpf.so.1 cannot be loaded", advice) from error
    for name, (result, *parameters) in _PROTOTYPES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, parameters
    library.libbpf_set_print(_PRINT)
    return library


def call(name: str, *arguments: object) -> Any:
    _this_thread.warnings = []
    return getattr(_library(), name)(*arguments)


def checked(action: str, name: str, *arguments: object) -> int:
    """Call a function that fails with NULL or a negative error number."""
    result: int | None = call(name, *arguments)
    if result is not None and result >= 0:
        return result
    number = ctypes.get_errno() if result is None else -result
    # libbpf gives out netlink's extended acknowledgement only as a warning.
    marker = "Kernel error message: "
    warnings = _this_thread.warnings
    reasons = [line.partition(marker)[2] for line in warnings if marker in line]
    raise BpfError(number, action, "; ".join(reasons), "" if reasons else "\n".join(warnings))
