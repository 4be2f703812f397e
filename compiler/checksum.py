"""The Internet checksum, for packets that are made in Python."""


def checksum(data: bytes) -> bytes:
    """RFC 1071. Summing words with end-around carry is the remainder by 0xffff."""
    return (0xFFFF - int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)
