"""Past a limit the refusal is clear, in a process that has little memory and little processor time."""

import os
import subprocess
import sys

import pytest

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (400 << 20, 400 << 20))
resource.setrlimit(resource.RLIMIT_CPU, (10, 10))
from bridge.config import load_config
from bridge.config.addresses import read_addresses
from bridge.errors import InputError
try:
    read_addresses(sys.argv[1], "options-ais") if sys.argv[1].endswith(".csv") else load_config(sys.argv[1])
except InputError as error:
    print(error)
"""


def refusal(path):
    environment = os.environ | {"LARGE": "x" * 100_000}
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, path], capture_output=True, text=True, timeout=120, env=environment
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert len(done.stdout) < 500
    return done.stdout


def bomb(first, step):
    return f"k0: &k0 {first}\n" + "".join(f"k{n + 1}: &k{n + 1} {step.replace('@', f'*k{n}')}\n" for n in range(40))


CASES = {
    "line.yaml": ("a: " + "x" * 70_000, "limit of 65,536 characters"),
    "brackets.yaml": (("[" * 60_000 + "\n") * 15, "limit of 16 levels"),
    "indents.yaml": ("".join(f"{' ' * n}a:\n" for n in range(1000)), "limit of 16 levels"),
    "values.yaml": ("- 1\n" * 200_000, "limit of 20,000 values"),
    "laughs.yaml": (bomb("[a]", "[@, @, @, @, @, @, @, @, @]"), "limit of 20,000 values"),
    "merges.yaml": (bomb("{a: 1}", "{x: {<<: [@, @, @]}, y: @, z: @}"), "limit of 20,000 values"),
    "chain.yaml": (bomb("[a]", "[@]"), "limit of 16 levels"),
    "wide.yaml": (bomb("x" * 60_000, "[@, @, @]"), "limit of 4,194,304 characters"),
    "cycle.yaml": ("feeds: &a {x: *a}", "no finished anchor"),
    "environment.yaml": ("a: " + "${LARGE}" * 8000, "limit of 4,194,304 characters"),
    "tag.yaml": ("feeds: !!python/name:builtins.int ''", "tags are not supported"),
    "rows.csv": ("channel,a\n" + "1,x\n" * 200_000, "limit of 5,000 rows"),
    "cells.csv": (("a," * 30_000 + "\n") * 16, "no heading row"),
    "quote.csv": ('channel,a\n1,"' + ("x" * 60_000 + "\n") * 10, "never closed"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_limit(tmp_path, name):
    content, expected = CASES[name]
    (tmp_path / name).write_text(content)
    assert expected in refusal(tmp_path / name)


def test_a_huge_file_is_not_read(tmp_path):
    with open(tmp_path / "huge.yaml", "wb") as file:
        file.truncate(4 << 30)
    assert "limit of 1,048,576 bytes" in refusal(tmp_path / "huge.yaml")
