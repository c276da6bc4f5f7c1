"""Segments: both ways of framing them, the limit on their size, and what is left of a damaged one."""

import errno
import logging
import os
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge import native
from bridge.journal import pcapng
from bridge.journal.folder import claim
from bridge.journal.memory import FILE_NAME, Coverage, Memory
from bridge.journal.reader import ChunkReader
from bridge.journal.segments import LINES
from bridge.sequencing.steps import NEVER, SECOND
from bridge.wire.batch import pack_datagram
from tests.journal.tape import CHANNEL, KEY, Tape, checkpoint_at
from tests.sequencing.bench import data, start

DESTINATIONS = pcapng.destinations_of(CHANNEL)
BATCHES = st.lists(st.tuples(st.integers(0, 2**61), st.integers(0, 1), st.binary(max_size=70))).map(
    lambda datagrams: b"".join(pack_datagram(*one) for one in datagrams)
)


@given(BATCHES, st.integers(0, 2**60), st.binary(min_size=12, max_size=12).filter(lambda two: two[:6] != two[6:]))
def test_both_paths_frame_alike_and_give_the_batch_back(batch, offset_ns, destinations):
    blocks, last_ns = pcapng._to_blocks(batch, destinations, offset_ns)
    assert native.compiled.to_blocks(batch, destinations, offset_ns) == (blocks, last_ns)
    assert native.compiled.to_batch(blocks, destinations, offset_ns) == batch
    assert pcapng._to_batch(blocks, destinations, offset_ns) == batch


@given(BATCHES, st.data())
def test_both_paths_stop_alike_at_a_cut_or_garbled_block(batch, draw):
    blocks = pcapng._to_blocks(batch, DESTINATIONS, 0)[0]
    at = draw.draw(st.integers(0, len(blocks)))
    spoiled = blocks[:at] + draw.draw(st.binary(max_size=4)) + blocks[at + 4 :] * draw.draw(st.booleans())
    assert native.compiled.to_batch(spoiled, DESTINATIONS, 5) == pcapng._to_batch(spoiled, DESTINATIONS, 5)


def size_of(tape):
    return sum(path.stat().st_size for path in tape.segments)


def test_the_oldest_segments_go_first_and_loudly_only_if_kafka_lacks_them(tmp_path, caplog):
    tape = Tape(tmp_path, max_bytes=20_000)
    tape.published_ns = NEVER
    for first in range(1, 1000, 10):
        tape.messages(first, first + 9)
        assert size_of(tape) == tape.writer.size_bytes <= 20_000
    assert (tape.writer.dropped_segments > 5, caplog.text) == (True, "")
    assert tape.played()[-1].endswith("-1000")
    tape.published_ns = tape.now_ns
    tape.messages(1001, 2000)
    assert 0 < tape.writer.dropped_unpublished < tape.writer.dropped_segments
    assert "not yet in Kafka" in caplog.text


def test_a_new_writer_counts_what_is_there_leaves_other_files_and_marks_a_break(tmp_path):
    Tape(tmp_path).messages(1, 1000)
    (other := tmp_path / KEY[0] / "1" / "notes.pcapng").write_bytes(b"mine")
    tape = Tape(tmp_path, max_bytes=20_000)
    tape.messages(1001, 1010)
    assert (size_of(tape) <= 20_000, other.read_bytes()) == (True, b"mine")
    breaks = [chunk.follows_break for chunk in ChunkReader(tape.directory, LINES)]
    assert breaks == [True, *[False] * (len(breaks) - 2), True]


def test_a_full_disk_takes_only_published_segments_and_leaves_whole_files(tmp_path, monkeypatch):
    tape, write = Tape(tmp_path), os.write

    def limited(descriptor, chunk):
        if (room := 15_000 - size_of(tape)) <= 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(descriptor, chunk[:room])

    monkeypatch.setattr(os, "write", limited)
    tape.both(start())
    tape.messages(1, 1000)
    assert (tape.writer.error, tape.writer.dropped_segments) == ("No space left on device", 0)
    assert not any(chunk.is_cut for chunk in ChunkReader(tape.directory, LINES))
    assert re.fullmatch(r"start 1 x1-[23]\d0", " ".join(tape.played()))
    assert tape.gaps[-1][1] == tape.now_ns - SECOND // 10
    tape.published_ns = NEVER
    tape.messages(1001, 2000)
    assert (tape.writer.error, tape.played()[-1].endswith("-2000")) == ("", True)


def test_a_folder_that_is_deleted_is_made_again(tmp_path):
    tape = Tape(tmp_path)
    tape.messages(1, 20)
    tape.segments[0].unlink()
    tape.directory.rmdir()
    tape.messages(21, 40)
    assert tape.played() == ["start 1", "lacks 1-20", "x21-40"]


def test_a_reader_follows_a_writer_and_waits_for_a_chunk_that_is_half_written(tmp_path):
    tape = Tape(tmp_path)
    reader = ChunkReader(tape.directory, LINES)
    assert reader.read() is None
    for first in range(1, 500, 10):
        tape.messages(first, first + 9)
        newest, whole = tape.segments[-1], tape.segments[-1].read_bytes()
        os.truncate(newest, len(whole) - 100)
        assert reader.read() is None
        newest.write_bytes(whole)
        assert [(chunk.follows_break, chunk.is_cut) for chunk in reader] == [(first == 1, False)]


def test_no_cut_and_no_changed_byte_gives_a_wrong_message_or_a_silent_hole(tmp_path, caplog):
    caplog.set_level(logging.CRITICAL)
    tape = Tape(tmp_path, segment_bytes=1200)
    tape.both(start())
    tape.messages(1, 90)
    path = tape.segments[1]
    whole, outcomes = path.read_bytes(), set()
    for at in range(0, len(whole), 7):
        for spoiled in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(spoiled)
            opening, *ranges = tape.played()
            bounds = [tuple(map(int, text.lstrip("xlacks ").split("-"))) for text in ranges]
            assert (opening, bounds[0][0], bounds[-1][1]) == ("start 1", 1, 90)
            assert [first for first, _ in bounds[1:]] == [last + 1 for _, last in bounds[:-1]]
            outcomes.add(tuple(ranges))
    assert len(outcomes) > 4  # Each keeps all that came before the damage, and what follows the chunk.


def test_a_line_whose_address_was_corrected_is_not_played(tmp_path):
    tape = Tape(tmp_path)
    tape.both(start(), data(1, 5, tag="y"), lines=(1,))
    tape.both(start(), data(1, 3), lines=(0,))
    steps = list(tape.playback(b=CHANNEL.b._replace(port=53002)).to_the_end())
    assert [(step.first, step.last, step.last_entry.message) for step in steps[1:]] == [(1, 3, b"x3")]


def test_a_second_instance_records_in_a_folder_of_its_own(tmp_path):
    assert [claim(tmp_path / "new") for _ in range(2)] == [tmp_path / "new", tmp_path / "new" / "instance-2"]


def test_a_restarted_instance_takes_the_free_folder_that_was_last_written(tmp_path):
    for age_s, folder in ((60, tmp_path), (1, tmp_path / "instance-2")):
        folder.mkdir(exist_ok=True)
        Memory().save(folder)
        os.utime(folder / FILE_NAME, (1000 - age_s,) * 2)
    assert [claim(tmp_path) for _ in range(3)] == [tmp_path / "instance-2", tmp_path, tmp_path / "instance-3"]


def test_the_memory_survives_a_restart(tmp_path):
    memory, again = Memory(), Memory()
    memory.published_until_ns[KEY], memory.mended[KEY] = 7, checkpoint_at(5, 100, ended=True)
    memory.coverage[KEY].note_recorded(10 * SECOND, 11 * SECOND)
    memory.save(tmp_path)
    again.load(tmp_path)
    assert (again.published_until_ns, again.mended, again.coverage) == ({KEY: 7}, memory.mended, memory.coverage)


@pytest.mark.parametrize("text", [b"", b"\xff", b"[]", b'{"channels": [[1]]}', b'{"channels": [], "coverage": 4}'])
def test_a_memory_that_cannot_be_read_is_done_without(tmp_path, caplog, text):
    (tmp_path / FILE_NAME).write_bytes(text)
    Memory().load(tmp_path)
    assert f"going on without the journal's {FILE_NAME}" in caplog.text


def test_coverage_has_the_silences_and_joins_its_oldest_gaps():
    coverage = Coverage()
    for second in (100, 110):
        coverage.note_recorded(second * SECOND, (second + 1) * SECOND)
    assert coverage.gaps_by(111 * SECOND) == [(0, 100 * SECOND), (101 * SECOND, 110 * SECOND)]
    assert coverage.gaps_by(120 * SECOND)[-1] == (111 * SECOND, NEVER)
    for second in range(120, 220, 10):
        coverage.note_recorded(second * SECOND, (second + 1) * SECOND)
    assert (len(coverage.gaps), coverage.gaps[0]) == (3, (0, 190 * SECOND))
