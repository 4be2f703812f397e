"""The `hairpin` command. Each subcommand is imported only when it is run."""

import importlib
import os
import sys
from typing import Any, NamedTuple


class _Command(NamedTuple):
    target: str  # "module:name" of a function or a typer.Typer
    summary: str
    extra: str | None = None


COMMANDS = {
    "check": _Command("control.cli.check:check", "Report the errors in zone files."),
    "compile": _Command("control.cli.compile:compile_", "Compile zones into an image."),
    "query": _Command("control.cli.query:query", "Show an answer offline, and its tier."),
    "serve": _Command("control.cli.serve:serve", "Serve zones, in the foreground."),
    "reload": _Command("control.cli.remote:reload", "Re-read the configuration and zones."),
    "status": _Command("control.cli.status:status", "Show the mode in use and every zone."),
    "zone": _Command("control.cli.zone:app", "Dump, flush, freeze, thaw or purge one zone."),
    "stats": _Command("control.cli.remote:stats", "Show the counters."),
    "stop": _Command("control.cli.remote:stop", "Stop the server and detach its programs."),
    "top": _Command("control.cli.top:top", "Watch the counters live."),
    "trace": _Command("control.cli.trace:trace", "Print sampled queries."),
    "doctor": _Command("control.cli.doctor:doctor", "Check this machine and an interface."),
    "demo": _Command("control.cli.demo:demo", "Try Hairpin in namespaces of its own."),
    "bench": _Command("control.cli.bench:bench", "Measure Hairpin beside other servers."),
    "fpga": _Command("fpga_model.cli:app", "Simulate, export or drive the hardware.", "fpga"),
    "monitor": _Command("monitor.cli:app", "Measure an anycast service's quality.", "monitor"),
    "capacity": _Command("monitor.capacity_cli:capacity", "Plan cores for a rate.", "monitor"),
    "suggest": _Command("suggest.cli:app", "Suggest names for mistyped ones.", "suggest"),
}


def _usage() -> str:
    rows = "\n".join(f"  {name:<10}{command.summary}" for name, command in COMMANDS.items())
    return (
        "Usage: hairpin COMMAND [ARGS]...\n\n"
        "An authoritative DNS server that answers in the network driver.\n\n"
        f"Commands:\n{rows}\n\n"
        "`hairpin COMMAND --help` describes one command; `hairpin --version` gives the version."
    )


def load(name: str) -> Any:
    """The command as typer runs it. Man pages are made from it too."""
    import typer

    module, _, attribute = COMMANDS[name].target.partition(":")
    target = getattr(importlib.import_module(f"hairpin.{module}"), attribute)
    if isinstance(target, typer.Typer):
        app = target
    else:
        app = typer.Typer(add_completion=False, rich_markup_mode=None)
        app.command(name)(target)
    return typer.main.get_command(app)


def _run(name: str, arguments: list[str]) -> None:
    load(name).main(arguments, prog_name=f"hairpin {name}", help_option_names=["-h", "--help"])


def main() -> None:
    """Exit with 0 when done, 1 when the input or operation failed, 2 on wrong usage."""
    name, *arguments = sys.argv[1:] or [""]
    if name in ("-h", "--help"):
        print(_usage())
    elif name == "--version":
        from importlib.metadata import version

        print(f"hairpin {version('hairpin-dns')}")
    elif name not in COMMANDS:
        problem = f"hairpin: no command named {name!r}\n\n" if name else ""
        print(problem + _usage(), file=sys.stderr)
        sys.exit(2)
    else:
        try:
            _run(name, arguments)
        except ModuleNotFoundError as error:
            extra = COMMANDS[name].extra
            if extra is None or (error.name or "").startswith("hairpin"):
                raise
            from hairpin.compiler.extras import install_command

            sys.exit(
                f"hairpin {name} needs the `{extra}` extra ({error.name} is missing). "
                f"Install it with: {install_command(extra)}"
            )
        except BrokenPipeError:
            # The reader has gone (`| head`); keep the interpreter's last flush quiet too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
