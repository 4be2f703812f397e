"""The binding, against the real library and kernel."""

import errno
import os
from pathlib import Path

import pytest

from hairpin.bpf import abi
from hairpin.compiler.store.layout import CHUNK
from hairpin.control.kernel.libbpf import MMAPABLE, BpfError, BpfObject, Map, MapShape, MapType
from hairpin.control.kernel.programs import Maps, Programs, explain
from support.shared import needs_root

XDP_OBJECT = Path(abi.__file__).with_name("xdp.bpf.o")


@needs_root
def test_a_mapped_array_is_the_kernels_own_memory():
    with Map.create("mapped", MapShape(MapType.ARRAY, 4, 4096, 3, MMAPABLE)) as array:
        memory = array.mmap()
        array.update(2, b"from a call")
        memory[4096:4100] = b"mmap"
        assert memory[8192:8203] == b"from a call"
        assert array.read(1) == b"mmap".ljust(4096, b"\0")
        with pytest.raises(BpfError) as raised:
            array.read(3)
        assert raised.value.errno == errno.ENOENT


@needs_root
def test_per_cpu_values_of_an_odd_size():
    with Map.create("each", MapShape(MapType.PERCPU_ARRAY, 4, 12, 1)) as array:
        array.update(0, b"twelve bytes")
        values = array.read_per_cpu(0)
    assert set(values) == {b"twelve bytes"}
    assert len(values) >= os.cpu_count()


@needs_root
def test_a_refusal_carries_the_verifiers_log():
    too_small = Map.create("hp_work", MapShape(MapType.PERCPU_ARRAY, 4, 8, 2))
    with too_small, BpfObject(XDP_OBJECT) as source:
        source.reuse("hp_work", too_small)
        with pytest.raises(BpfError, match="the verifier refused it") as raised:
            source.load()
    assert "processed" in raised.value.log
    assert "map value" in raised.value.log or "invalid" in raised.value.log
    assert "\n" not in explain(raised.value)


@needs_root
def test_loading_and_closing_leaks_no_descriptor():
    before = set(os.listdir("/proc/self/fd"))
    with Maps() as maps, maps.new_store(CHUNK) as store, Programs(maps, store) as programs:
        assert programs.xdp.run(bytes(60)).frame == bytes(60)
        assert sum(maps.counters()["xdp"].outcomes) == 1
        maps.wait_for_readers()
    del maps
    assert set(os.listdir("/proc/self/fd")) <= before


def test_a_damaged_object_and_a_wrong_name_are_errors():
    with pytest.raises(BpfError, match="cannot open"):
        BpfObject(XDP_OBJECT, XDP_OBJECT.read_bytes()[:200])
    with BpfObject(XDP_OBJECT) as source, pytest.raises(BpfError, match="no map named absent"):
        source.shape("absent")
