"""Imports run one way, and the quick commands import nothing heavy."""

import ast
import graphlib
import importlib.util
import shlex
import subprocess
import sys

import pytest

from support.shared import REPO

MAY_IMPORT = {
    "compiler": set(),
    "bpf": {"compiler"},
    "control": {"compiler", "bpf"},
    "fpga_model": {"compiler"},
    "monitor": {"compiler"},
    "suggest": {"compiler"},
}
# The rooms of control/, and its few single modules.
CONTROL_MAY_IMPORT = {
    "statedir": set(),
    "counts": set(),
    "samples": {"client", "config", "counts", "userspace"},
    "kernel": {"counts"},
    "zones": set(),
    "known": set(),
    "transfer": {"known", "zones"},
    "config": {"zones"},
    "client": {"statedir", "kernel"},
    "userspace": {"config", "counts", "kernel", "known", "zones"},
    "daemon": {
        "client",
        "config",
        "counts",
        "kernel",
        "statedir",
        "transfer",
        "userspace",
        "zones",
    },
    "lab": {"client", "kernel"},
}
COMPILER_MAY_IMPORT = {
    "boundary": set(),
    "checksum": set(),
    "extras": set(),
    "_c": {"boundary"},
    "zone": {"_c", "boundary"},
    "text": {"_c", "boundary", "zone"},
    "answers": {"_c", "boundary", "zone"},
    "store": {"_c", "boundary", "zone", "answers"},
    "checks": {"_c", "boundary", "extras", "zone", "text", "answers", "store"},
    "api": {"zone", "text", "answers", "store"},
}
FILES = {
    ".".join(("hairpin", *file.relative_to(REPO).with_suffix("").parts)): file
    for package in MAY_IMPORT
    for file in (REPO / package).rglob("*.py")
}


def imports(module):
    """Hairpin's own modules that `module` imports anywhere, inside functions too."""
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            base = importlib.util.resolve_name(relative, module.rpartition(".")[0])
            names = [base, *(f"{base}.{alias.name}" for alias in node.names)]
        else:
            continue
        yield from (name for name in names if name in FILES)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_those_beneath_it(package):
    modules = [module for module in FILES if module.split(".")[1] == package]
    assert modules
    used = {name.split(".")[1] for module in modules for name in imports(module)}
    assert used - {package} <= MAY_IMPORT[package]


def room_of(module, package="control"):
    return module.split(".")[2] if module.startswith(f"hairpin.{package}.") else None


@pytest.mark.parametrize("room", sorted(set(map(room_of, FILES)) - {None, "cli", "_c", "__init__"}))
def test_a_room_of_control_imports_only_those_beneath_it(room):
    used = {
        room_of(name) for module in FILES if room_of(module) == room for name in imports(module)
    }
    assert used - {room, None, "_c"} <= CONTROL_MAY_IMPORT[room]


def test_a_room_of_the_compiler_imports_only_those_beneath_it():
    for module in FILES:
        if (room := room_of(module, "compiler")) not in (None, "__init__"):
            used = {room_of(name, "compiler") for name in imports(module)}
            assert used - {room, None} <= COMPILER_MAY_IMPORT[room], module


def test_serving_imports_nothing_from_the_lab():
    reached, waiting = set(), {"hairpin.control.cli.serve"}
    while waiting:
        reached.add(module := waiting.pop())
        waiting |= set(imports(module)) - reached
    assert set(map(room_of, reached)) & {"daemon", "lab"} == {"daemon"}


def test_no_modules_import_each_other():
    graph = {module: set(imports(module)) for module in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def run_main(arguments, before=""):
    program = (
        f"import atexit, sys; {before}\n"
        "atexit.register(lambda: print(*sys.modules))\n"
        "from hairpin.control.cli import main; main()"
    )
    return subprocess.run(
        [sys.executable, "-c", program, *arguments], capture_output=True, text=True
    )


@pytest.mark.parametrize("command", ["--help", "status"])
def test_quick_commands_load_no_heavy_library(tmp_path, command):
    loaded = set(run_main([command, "--state-dir", tmp_path]).stdout.split())
    assert "hairpin.control.cli" in loaded
    assert not loaded & {
        "dns",
        "prometheus_client",
        "rich.console",
        "numpy",
        "amaranth",
    }


def test_a_missing_extra_is_named_with_its_command():
    done = run_main(["fpga", "verilog", "/dev/null"], "sys.modules['amaranth'] = None")
    assert done.returncode == 1
    assert "needs the `fpga` extra" in done.stderr
    assert f"{shlex.quote(sys.executable)} -m pip install '" in done.stderr
    assert "Traceback" not in done.stderr
