"""Man pages: one for each command from its help, and hairpin.toml(5) from the manual's page."""

import re
from collections.abc import Iterator, Sequence

from .commands import Command

_MORE = ".SH SEE ALSO\n.BR hairpin (1),\n.BR hairpin.toml (5),\n.I /usr/share/doc/hairpin"


def _escaped(text: str) -> str:
    """Nothing in it is then a request to roff."""
    text = text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")
    text = re.sub(r"[^\0-\x7f]", lambda found: rf"\[u{ord(found[0]):04X}]", text)
    return re.sub(r"(?m)^\.", r"\\&.", text)


def _prose(markdown: str) -> str:
    text = re.sub(r"\[([^]`]+)\]\([^)]*\)", r"\1", " ".join(markdown.split()))
    text = re.sub(r"\[(`[^`]+`)\]\([^)]*\)", r"\1", text)
    parts = _escaped(text).split("`")
    parts[::2] = (re.sub(r"\*+([^*]+)\*+", r"\\fI\1\\fR", part) for part in parts[::2])
    parts[1::2] = (rf"\fB{part}\fR" for part in parts[1::2])
    return "".join(parts)


def _page(name: str, section: int, summary: str, body: Sequence[str], date: str) -> str:
    title = f'.TH {name.upper()} {section} "{date}" Hairpin\n.nh\n.ad l'
    return "\n".join([title, ".SH NAME", rf"{name} \- {_prose(summary)}", *body, _MORE, ""])


def _listing(commands: Sequence[Command]) -> Iterator[str]:
    for command in commands:
        name = _escaped("-".join(("hairpin", *command.words)))
        yield f".TP\n.BR {name} (1)\n{_prose(command.summary)}"


def command_page(command: Command, everything: Sequence[Command], date: str) -> str:
    rest = [option.value for option in command.options if not option.flags]
    usage = " ".join(["[OPTIONS]", *rest, *(["COMMAND"] if command.verbs else [])])
    body = [".SH SYNOPSIS", f".B hairpin {' '.join(command.words)}", _escaped(usage)]
    body += [".SH DESCRIPTION", "\n.PP\n".join(map(_prose, command.description.split("\n\n")))]
    if command.verbs:
        body += [
            ".SH COMMANDS",
            *_listing([c for c in everything if c.words[:-1] == command.words]),
        ]
    body += [".SH OPTIONS"] * bool(command.options)
    for option in command.options:
        flags = ", ".join(rf"\fB{_escaped(flag)}\fR" for flag in option.flags)
        value = rf"\fI{_escaped(option.value)}\fR" if option.value else ""
        body += [".TP", f"{flags} {value}".strip(), _prose(option.help) or r"\&"]
    return _page("-".join(("hairpin", *command.words)), 1, command.summary, body, date)


def main_page(commands: Sequence[Command], date: str) -> str:
    body = [
        ".SH SYNOPSIS\n.B hairpin\nCOMMAND [ARGUMENTS]",
        ".SH DESCRIPTION",
        "Hairpin compiles zones into replies, and an XDP program sends them. A daemon takes TCP,",
        "transfers and updates. Queries that are answered in the kernel bypass the firewall.",
        ".SH COMMANDS",
        *_listing([command for command in commands if len(command.words) == 1]),
        ".SH EXIT STATUS\n0 when done, 1 when the input or the operation failed, 2 on wrong usage.",
        ".SH FILES\n.TP\n.I /etc/hairpin/hairpin.toml\nThe configuration of hairpin.service.",
        ".TP\n.I /var/lib/hairpin\nThe control socket, journals and secondary zones.",
    ]
    summary = "authoritative DNS server that answers in the network driver"
    return _page("hairpin", 1, summary, body, date)


def _table(block: str) -> Iterator[str]:
    header, _, *rows = (re.split(r"(?<!\\)\|", line)[1:-1] for line in block.splitlines())
    for first, *others in rows:
        # The last column explains; those before it need their headings.
        labelled = (
            f"{heading.strip()}: {cell.strip()}." if heading.strip() != "Meaning" else cell
            for heading, cell in zip(header[1:], others, strict=True)
        )
        yield f".TP\n{_prose(first)}\n{_prose(' '.join(labelled))}"


def _blocks(markdown: str) -> Iterator[str]:
    for number, part in enumerate(re.split(r"(?m)^```.*\n", markdown)):
        if number % 2:
            yield f".PP\n.RS 2\n.nf\n{_escaped(part)}.fi\n.RE"
            continue
        for block in filter(None, map(str.strip, part.split("\n\n"))):
            if block.startswith("#"):
                level, _, title = block.replace("`", "").partition(" ")
                title = "DESCRIPTION" if level == "#" else _escaped(title)
                yield f'{".SS" if level == "###" else ".SH"} "{title}"'
            elif block.startswith("|"):
                yield from _table(block)
            elif block.startswith("- "):
                yield from (f".IP \\(bu 2\n{_prose(item)}" for item in block[2:].split("\n- "))
            else:
                yield f".PP\n{_prose(block)}"


def configuration_page(markdown: str, date: str) -> str:
    return _page("hairpin.toml", 5, "Hairpin's configuration", list(_blocks(markdown)), date)
