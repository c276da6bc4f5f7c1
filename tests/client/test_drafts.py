"""A file is replaced whole or not at all, and stays the file that it was."""

import os

import pytest

from bridge.client.history.drafts import replacing


def write_and_fail(path):
    with replacing(path) as draft:
        draft.write_text("a part")
        raise OSError("the disk is full")


def test_a_failure_leaves_no_file(tmp_path):
    with pytest.raises(OSError, match="full"):
        write_and_fail(tmp_path / "new")
    assert list(tmp_path.iterdir()) == []


def test_a_link_and_the_files_mode_are_kept(tmp_path):
    (target := tmp_path / "target").touch(0o600)
    (link := tmp_path / "link").symlink_to(target)
    with replacing(link) as draft:
        draft.write_text("new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o600)


def test_a_pipe_and_an_open_file_are_written_directly(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with (tmp_path / "redirected").open("w") as file:
        for path in str(tmp_path / "pipe"), f"/dev/fd/{file.fileno()}":
            with replacing(path) as draft:
                assert str(draft) == path
