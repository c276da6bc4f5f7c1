"""A journal of format 1 must open in every later release."""

import shutil
from pathlib import Path

from bridge.journal.memory import Memory
from tests.journal.tape import KEY, Tape, checkpoint_at
from tests.sequencing.bench import MORNING_NS

STORED = Path(__file__).with_name("format-1")


def test_a_stored_journal_is_played_whole(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    memory = Memory()
    memory.load(tmp_path)
    assert memory.mended[KEY] == checkpoint_at(5, 0)
    assert memory.coverage[KEY].gaps == [(0, MORNING_NS)]
    assert Tape(tmp_path).played(memory.mended[KEY]) == ["x6-40", "end", "start 2", "y1-5"]
