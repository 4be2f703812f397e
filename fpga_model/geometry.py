"""The sizes that one build of the design is made with."""

from dataclasses import dataclass

WIDTHS = (64, 128, 256, 512)
MAX_LISTENERS = 16
MAX_ENTRANCES = 4
MAX_BARRED = 4
LONGEST_QUERY = 512  # bytes in a frame, if it has EDNS options
MAX_FRAME = 16_000  # bytes; the frame buffer holds one of these and a little more
FRAME_BUFFER = 16_384


def bits_for(count: int) -> int:
    """The width of an index into `count` things."""
    return max(1, (count - 1).bit_length())


@dataclass(frozen=True)
class Geometry:
    """The defaults fit an ECP5-85F."""

    width: int = 64  # bits in a word of every stream
    slots: int = 4096  # of each index, master and shadow; a power of two
    name_bytes: int = 65_536
    entries: int = 4096
    template_bytes: int = 65_536
    zones: int = 8
    listeners: int = 2
    tag_bits: int = 20
    gaps: int = 512
    cuts: int = 512
    axi_lite: bool = False  # the registers' bus

    def __post_init__(self) -> None:
        if self.width not in WIDTHS:
            raise ValueError(f"the width must be one of {', '.join(map(str, WIDTHS))} bits")
        if self.slots < 16 or self.slots & (self.slots - 1):
            raise ValueError("the number of slots must be a power of two, at least 16")
        if not 1 <= self.listeners <= MAX_LISTENERS:
            raise ValueError(f"the design takes 1 to {MAX_LISTENERS} addresses")

    @property
    def lanes(self) -> int:
        """Bytes in a word."""
        return self.width // 8

    @property
    def lane_bits(self) -> int:
        return bits_for(self.lanes)

    @property
    def key_bits(self) -> int:
        """The width of a word's number within a name."""
        return 8 - self.lane_bits

    @property
    def ticket_bits(self) -> int:
        """Frames in flight are numbered. Wider words bring more in the same latency."""
        return 4 if self.width <= 128 else 5

    @property
    def slot_bits(self) -> int:
        return bits_for(self.slots)

    @property
    def bucket_bits(self) -> int:
        return self.slot_bits - 2

    def words(self, length: int) -> int:
        return -(-length // self.lanes)
