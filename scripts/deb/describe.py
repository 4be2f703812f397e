"""Write the man pages and the completions: `python -m deb.describe SHARE CONFIGURATION.md DATE`.

It is run by the package's own Python, so they describe what is in the package.
"""

import gzip
import sys
from pathlib import Path

from . import completion, manual
from .commands import commands


def describe(share: Path, configuration: Path, date: str) -> None:
    found = commands()
    files = {
        "bash-completion/completions/hairpin": completion.bash(found),
        "zsh/vendor-completions/_hairpin": completion.zsh(found),
        "man/man1/hairpin.1.gz": manual.main_page(found, date),
        "man/man5/hairpin.toml.5.gz": manual.configuration_page(configuration.read_text(), date),
    }
    for command in found:
        name = "-".join(("hairpin", *command.words))
        files[f"man/man1/{name}.1.gz"] = manual.command_page(command, found, date)
    for name, text in files.items():
        (share / name).parent.mkdir(parents=True, exist_ok=True)
        data = text.encode()
        (share / name).write_bytes(gzip.compress(data, mtime=0) if name.endswith(".gz") else data)


if __name__ == "__main__":
    describe(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
