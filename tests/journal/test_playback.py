"""Finding a checkpoint's place, and playing from there."""

import pytest

from bridge.journal.playback import Seam
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.steps import SECOND
from tests.journal.tape import KEY, Tape, checkpoint_at, described
from tests.sequencing.bench import MORNING_NS, beat, data, end, start


@pytest.fixture
def tape(tmp_path):
    tape = Tape(tmp_path)
    tape.both(start(), step_ms=0)
    return tape


@pytest.mark.parametrize("skew_ms", [0, 700, -700, 40_000, -40_000], ids=lambda skew_ms: f"skew {skew_ms} ms")
@pytest.mark.parametrize("has_anchor", [True, False], ids=["heard", "fetched"])
def test_the_place_is_found_on_another_machines_clock_without_reading_the_day(tape, skew_ms, has_anchor):
    tape.messages(1, 90_000)
    tape.messages(90_001 if has_anchor else 90_011, 100_000)
    playback = tape.playback(checkpoint_at(90_005, 900_000 + skew_ms))
    assert described(playback) == (["x90006-100000"] if has_anchor else ["lacks 90006-90010", "x90011-100000"])
    assert playback.lines.chunks_read < 2000  # The first 9,000 are before the place.


def test_an_anchor_that_was_fetched_long_after_its_time_is_found(tape):
    tape.messages(1, 20_000)
    assert tape.played(checkpoint_at(500, 190_000)) == ["x501-20000"]


def test_a_long_idle_spell_is_not_played(tape):
    tape.messages(1, 10)
    for _ in range(5000):
        tape.both(beat(10), step_ms=1000)
    checkpoint = checkpoint_at(10, 0, state="LIVE", line_a_time_ns=tape.now_ns)
    tape.messages(11, 20)
    playback = tape.playback(checkpoint)
    assert (described(playback), playback.lines.chunks_read < 100) == (["x11-20"], True)


def test_what_the_leading_line_brought_before_the_anchor_is_kept(tape):
    tape.messages(1, 10)
    tape.both(data(12, 15), lines=(0,), step_ms=20)
    tape.both(data(11), data(16), lines=(1,), step_ms=20)
    tape.both(data(16), data(17), beat(17))
    assert tape.played(checkpoint_at(11, 120)) == ["x12-17"]


@pytest.mark.parametrize("old_number", [1, 0xFE], ids=["same number", "other number"])
def test_a_lagging_lines_earlier_session_is_left_out(tmp_path, old_number):
    tape = Tape(tmp_path)
    tape.both(start(), data(1, 3), lines=(0,))
    tape.both(data(50, 60, session=old_number, tag="y"), end(60, old_number), lines=(1,))
    tape.both(start(), data(1, 3), lines=(1,))
    tape.messages(4, 9)
    assert tape.played(checkpoint_at(3, 0)) == ["x4-9"]


def test_a_journal_that_ends_before_the_checkpoint_gives_nothing(tape):
    tape.messages(1, 500)
    playback = tape.playback(checkpoint_at(900, 9000))
    assert playback.read() == Seam()


def test_republishing_does_not_repeat_the_whole_journal(tape):
    tape.messages(1, 500)
    assert tape.played(Checkpoint(1, clearing=True)) == []


def test_it_plays_through_sessions_under_one_number(tape):
    tape.messages(1, 30)
    for tag in "yz":
        tape.both(start())
        tape.messages(1, 40, tag=tag)
    assert tape.played(checkpoint_at(25, 200)) == ["x26-30", "start 1", "y1-40", "start 1", "z1-40"]


def test_a_break_just_before_a_start_leaves_the_old_sessions_end_in_doubt(tape):
    tape.messages(1, 30)
    tape.writer.note_break(KEY)
    tape.both(start(2), data(1, 3, session=2, tag="y"))
    assert tape.played() == ["start 1", "x1-30", "lacks 31-", "start 2", "y1-3"]


def test_fills_go_into_the_holes_of_their_own_session_alone(tape):
    tape.messages(4, 10)
    tape.fill(1, 3, opened_ns=MORNING_NS)
    tape.messages(21, 30)
    tape.fill(11, 14)
    tape.fill(31, 33)  # Beyond all that the lines showed.
    tape.both(start())
    tape.messages(1, 10, tag="y")
    tape.messages(21, 40, tag="y")
    tape.fill(11, 20, tag="y")
    assert tape.played() == ["start 1", "x1-14", "lacks 15-20", "x21-33", "start 1", "y1-40"]


def test_a_lagging_line_is_waited_for(tape):
    tape.messages(1, 10)
    tape.both(data(21, 30), data(31), lines=(0,), step_ms=1000)
    for _ in range(5):
        tape.both(beat(31), lines=(0,), step_ms=0)
        tape.both(beat(10), lines=(1,), step_ms=1000)
    tape.both(data(11, 31), lines=(1,))
    assert tape.played() == ["start 1", "x1-31"]


def test_the_first_seconds_after_a_break_are_left_to_the_live_sequencer(tape):
    tape.messages(1, 100)
    tape.writer.note_break(KEY)
    tape.now_ns += 10 * SECOND
    tape.messages(201, 220)
    playback = tape.playback(checkpoint_at(50, 400))
    assert playback.read()[-1].last == 100
    seam = playback.read()
    assert (len(seam.tail), seam.follows_on) == (2, False)
    tape.messages(221, 1000)
    assert (playback.read()[-1].last, playback.read().follows_on) == (1000, True)


def test_a_break_gives_no_credit_to_a_line_that_was_never_in_the_session(tape):
    tape.both(start(), data(1, 10), data(11, 12), lines=(1,))
    tape.both(data(500, 505, tag="y"), data(506, tag="y"), lines=(0,), step_ms=5000)
    tape.writer.note_break(KEY)
    tape.messages(13, 30)
    assert tape.played(checkpoint_at(10, 0)) == ["x11-30"]


def test_a_break_keeps_the_jump_of_a_line_that_is_back_from_a_silence(tape):
    tape.both(start(), data(1, 10))
    for sequence in range(11, 16):
        tape.both(data(sequence), lines=(1,), step_ms=1000)
    tape.both(data(20, 25), data(26), lines=(0,), step_ms=10_000)
    tape.writer.note_break(KEY)
    tape.messages(40, 60)
    assert tape.played(checkpoint_at(10, 0)) == ["x11-15", "lacks 16-19", "x20-26", "lacks 27-39", "x40-60"]


def test_what_a_line_had_ahead_of_the_anchor_is_left_out_if_it_differed_there(tape):
    tape.both(data(9, 11, tag="y"), data(12, 14, tag="y"), lines=(0,), step_ms=20)
    tape.both(data(10), data(11, 12), data(13, 20))
    assert tape.played(checkpoint_at(10, 20)) == ["x11-20"]
