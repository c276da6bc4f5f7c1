"""`--help` answers at once, because it imports nothing heavy, and has an example that the command accepts."""

import shlex
import subprocess
import sys

import pytest

from bridge import __version__, native
from bridge.cli.main import COMMANDS, _parser
from tests.support.service import command

# Prints the help, and then on standard error each module that it took from outside the standard library.
PROGRAM = """
import sys
before = set(sys.modules)
from bridge.cli.main import main
try:
    main(sys.argv[1:])
finally:
    added = set(sys.modules) - before
    print(*(name for name in added if name.split(".")[0] not in sys.stdlib_module_names), file=sys.stderr)
"""
LIGHT = ("bridge.cli", "bridge.errors", "bridge.feeds", "bridge.native", "_cython", "cython_runtime", "_sysconfig")


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_help_is_light_and_has_an_example_that_parses(name):
    arguments = [sys.executable, "-c", PROGRAM, *name.split(), "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, timeout=60, check=True)
    assert [module for module in result.stderr.split() if not module.startswith(LIGHT)] == ["bridge"]
    examples = [
        shlex.split(line.partition(" > ")[0])[1:]
        for line in result.stdout.splitlines()
        if line.startswith("  miax-bridge ")
    ]
    assert {_parser(example[0]).parse_args(example).command for example in examples} == (
        {name} if name else {*COMMANDS}
    )


@pytest.mark.parametrize("action", ["show", "import", "export", "diff"])
def test_each_series_action_has_an_example_that_parses(action, capsys):
    with pytest.raises(SystemExit):
        _parser("series").parse_args(["series", action, "--help"])
    example = shlex.split(capsys.readouterr().out.partition("example:")[2].partition(" > ")[0])
    assert example[:3] == ["miax-bridge", "series", action]
    assert _parser("series").parse_args(example[1:]).command == "series"


@pytest.mark.parametrize(
    "call",
    [
        *(f"{name} --config f" for name in ("tail", "replay", "latest", "verify", "series export")),
        "decode f",
        "simulate",
    ],
)
def test_a_feeds_name_may_be_in_any_case(call):
    words = [*call.split(), "--feed", "Options-AIS"]
    assert _parser(words[0]).parse_args(words).feed in ("options-ais", ["options-ais"])


def test_the_version_names_the_path(monkeypatch):
    assert command("--version").stdout == f"miax-bridge {__version__} ({native.PATH} path)\n"
    monkeypatch.setenv("MIAX_BRIDGE_PURE_PYTHON", "1")
    assert command("--version").stdout == f"miax-bridge {__version__} (python path)\n"
