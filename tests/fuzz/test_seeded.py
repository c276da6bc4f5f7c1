"""A quick, repeatable share of the fuzzing, with the compiled module under AddressSanitizer and UBSan."""

import subprocess
import sys

import pytest

from tests.fuzz import sanitizers
from tests.fuzz.targets import TARGETS
from tests.support.tools import require_tool

pytestmark = pytest.mark.timeout(900)

# The one check that the module leaves to its caller: a route's size must cover its fields.
OVERRUN = """
from bridge.feeds import FEEDS
from bridge.native import compiled
from bridge.records import program
from tests.support.twins import translator
from bridge.wire.batch import pack_entry

program._operations = lambda *_, **__: (compiled.Operation("integer", offset=9, size=8, nullable=False),)
translator(FEEDS["options-ais"], compiled=True).translate(pack_entry(1, 1, 0, b"1time"))
"""


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    require_tool("gcc")
    folder = tmp_path_factory.mktemp("sanitized")
    environment = sanitizers.build(folder, sanitizers.gcc_runtime())
    options = {"cwd": folder, "env": environment, "capture_output": True, "text": True, "timeout": 300}
    return lambda *arguments: subprocess.run([sys.executable, *arguments], **options)


@pytest.mark.long
def test_the_sanitizer_catches_a_read_past_a_message(sanitized):
    result = sanitized("-c", OVERRUN)
    assert result.returncode != 0
    assert "AddressSanitizer: heap-buffer-overflow" in result.stderr


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.long
def test_mutated_input(sanitized, target):
    result = sanitized("-m", "tests.fuzz.seeded", target, "500")
    assert result.returncode == 0, result.stderr
