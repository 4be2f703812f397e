"""The file in an exported folder that says what the device holds after the folder's last script."""

import json
from dataclasses import asdict
from pathlib import Path

from .errors import FpgaError
from .formats import FORMAT_VERSION, Table, shapes
from .geometry import Geometry
from .tables import Tables

STATE = "state.json"


def write_state(folder: Path, tables: Tables, updates: int) -> Path:
    """`updates` counts the scripts that lead to `tables`."""
    state = {
        "format": FORMAT_VERSION,
        "design": asdict(tables.geometry),
        "updates": updates,
        "bank": tables.bank,
        "hashes": sorted(tables.hashes),
        "runs": {t.name: [(at, len(run)) for run, at in r.items()] for t, r in tables.runs.items()},
        "words": {t.name: " ".join(f"{word:x}" for word in w) for t, w in tables.words.items()},
    }
    partial = folder / f"{STATE}.part"
    partial.write_text(json.dumps(state) + "\n")
    return partial.replace(folder / STATE)


def read_state(folder: Path) -> tuple[Tables, int]:
    path = folder / STATE
    if not path.exists():
        raise FpgaError(f"{folder}: it has no {STATE}; give a folder that `fpga verilog` wrote")
    try:
        state = json.loads(path.read_bytes())
        if state["format"] != FORMAT_VERSION:
            raise FpgaError(f"{path}: it is in format {state['format']}, not {FORMAT_VERSION}")
        geometry = Geometry(**state["design"])
        words = {t: [int(word, 16) for word in state["words"][t.name].split()] for t in Table}
        if any(len(words[table]) != shape.depth for table, shape in shapes(geometry).items()):
            raise ValueError
        runs = {
            Table[name]: {tuple(words[Table[name]][at : at + size]): at for at, size in listed}
            for name, listed in state["runs"].items()
        }
        hashes = frozenset(state["hashes"])
        return Tables(geometry, words, state["bank"] & 1, runs, hashes), int(state["updates"])
    except (ValueError, KeyError, TypeError, AttributeError):
        raise FpgaError(f"{path}: it is damaged") from None
