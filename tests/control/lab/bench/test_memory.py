import mmap
import os

from hairpin.control.kernel.libbpf import MMAPABLE, Map, MapShape, MapType
from hairpin.control.lab.bench.memory import memory_of
from support.shared import needs_root

SIZE = 128 << 20
SLACK = SIZE // 4


def touch(memory):
    memory[:: mmap.PAGESIZE] = b"x" * (SIZE // mmap.PAGESIZE)


def test_pages_count_once_they_are_touched():
    before = memory_of([os.getpid()]).total
    with mmap.mmap(-1, SIZE) as memory:
        assert abs(memory_of([os.getpid()]).total - before) < SLACK
        touch(memory)
        assert abs(memory_of([os.getpid()]).total - before - SIZE) < SLACK


@needs_root
def test_a_map_counts_once_whether_or_not_it_is_mapped():
    before = memory_of([os.getpid()]).total
    with Map.create("counted", MapShape(MapType.ARRAY, 4, 1 << 20, 128, MMAPABLE)) as array:
        assert abs(memory_of([os.getpid()]).total - before - SIZE) < SLACK
        with array.mmap() as memory:
            touch(memory)
            assert abs(memory_of([os.getpid()]).total - before - SIZE) < SLACK
