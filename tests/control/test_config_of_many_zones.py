"""Like [[zone]] tables are parsed once, and read exactly as tomllib would read each."""

import random
import tomllib

from hairpin.control.config import document, reader
from hairpin.control.config.model import ConfigError

LINES = [
    *['origin = "{name}.test"', "origin='{name}.'", '  origin\t=\t"{name}"  # note "x"'] * 4,
    *['file = "{name}"', "file = '/z/{name}#'", 'file = "./a\\\\{name}"', '"file" = "q"'] * 3,
    *['notify = "192.0.2.1"', 'notify = [\n  "192.0.2.1", # a\n# b\n]', "", "# {name}"] * 2,
    'origin = "same."',
    'origin = "a..b"',
    'file = ""',
    'file = "\x01"',
    "# \x7f",
    'primaries = "192.0.2.1"',
    'notify = [\norigin = "{name}"\n]',
    'notify = [\n["192.0.2.1"]]',
    '[[zone.notify]]\naddress = "192.0.2.2"',
    "[server]\nudp_size = 600",
    'file = """\n[[zone]]\n"""',
    "[[ zone ]]",
]
HEADINGS = ["[[zone]]"] * 8 + [" [[zone]] # {name}", "[[zone]] x", "[zone]"]


def outcome(path):
    try:
        return reader.read_config(path)
    except ConfigError as error:
        return error.problems


def test_generated_files_give_what_tomllib_alone_gives(tmp_path, monkeypatch):
    chance, path, shared = random.Random(1), tmp_path / "hairpin.toml", 0
    for _ in range(1200):
        rare = chance.random() < 0.5
        choices = HEADINGS[: None if rare else 9], LINES[:12], LINES[12:24]
        choices += (LINES[24 : None if rare else 32],)
        kinds = [list(map(chance.choice, choices)) for _ in range(2)]
        tables = ("\n".join(chance.choice(kinds)).replace("{name}", f"z{n}") for n in range(4))
        path.write_text("\n".join(tables) + chance.choice(["", "\n"]))
        with monkeypatch.context() as plain:
            plain.setattr(
                reader, "parse", lambda text: document.Document(tomllib.loads(text), None)
            )
            expected = outcome(path)
        found = outcome(path)
        assert found == expected, path.read_text()
        if not isinstance(found, list):
            lists = [id(zone.notify) for zone in found.zones if zone.notify]
            shared += len(set(lists)) < len(lists)
    assert shared > 100
