import pytest

from hairpin.compiler.zone.name import from_text
from hairpin.fpga_model.geometry import Geometry
from hairpin.fpga_model.hashing import hash_name
from hairpin.fpga_model.placement import MAX_LOAD, place

PATTERNS = {
    "counted": lambda n: f"host{n}.example.org",
    "reverse": lambda n: f"{n & 255}.{n >> 8}.10.in-addr.arpa",
    "nibbles": lambda n: ".".join(f"{n:032x}"[::-1]) + ".ip6.arpa",
    "two letters": lambda n: f"{n:016b}".replace("0", "b").replace("1", "c") + ".org",
    "a word apart": lambda n: "".join(f"{digit}-------" for digit in f"{n:05}") + ".org",
}


@pytest.mark.parametrize("width", [64, 256])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_regular_names_fill_the_index_to_its_limit(pattern, width):
    geometry = Geometry(width=width, slots=2048)
    count = int(geometry.slots * MAX_LOAD)
    hashes = {hash_name(from_text(PATTERNS[pattern](n)), geometry) for n in range(count)}
    _, slots = place(hashes, geometry, [0] * (1 << geometry.bucket_bits), set())
    assert len(set(slots.values())) == count
