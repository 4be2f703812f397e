"""Names to and from text, held to dnspython."""

import random

import dns.exception
import dns.name
import pytest

from hairpin.compiler.zone.name import from_text, to_text


def test_names_convert_as_in_dnspython():
    chance = random.Random(1)
    pieces = [*"aZ0-_*/@. \n", ".", ".", "\\.", "\\065", "é", "x" * 62]
    texts = ["".join(chance.choices(pieces, k=chance.randrange(9))) for _ in range(3000)]
    texts += [("a" * 49 + ".") * 5 + "b" * count + dot for count in (2, 3, 4) for dot in ("", ".")]
    for text in texts:
        try:
            name = dns.name.from_text(text).canonicalize()
        except dns.exception.DNSException:
            with pytest.raises(ValueError, match="is not a domain name"):
                from_text(text)
        else:
            assert (from_text(text), to_text(name.to_wire())) == (name.to_wire(), name.to_text())
