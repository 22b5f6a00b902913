import os

import pytest

from stdask.atomic_files import replacing


@pytest.fixture
def path(tmp_path):
    (tmp_path / "a").write_bytes(b"old")
    return tmp_path / "a"


def test_a_failed_write_leaves_the_old_file_and_no_draft(path):
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert (path.read_bytes(), [*path.parent.iterdir()]) == (b"old", [path])


def test_writers_that_race_each_leave_a_whole_file(path):
    with replacing(path) as slow:
        slow.write(b"slow")
        with replacing(path) as fast:
            fast.write(b"the fast one")
        assert path.read_bytes() == b"the fast one"
    assert path.read_bytes() == b"slow"


def test_a_sole_writer_clears_away_the_draft_of_a_killed_one(path):
    path.with_name("a.new").write_bytes(b"half of someth")
    with replacing(path, sole_writer=True) as file:
        file.write(b"new")
    assert (path.read_bytes(), [*path.parent.iterdir()]) == (b"new", [path])


def test_a_durable_file_is_flushed_before_its_rename_and_its_folder_after(path, monkeypatch):
    contents = []
    monkeypatch.setattr(os, "fsync", lambda _: contents.append(path.read_bytes()))
    with replacing(path, durable=True) as file:
        file.write(b"new")
    assert contents == [b"old", b"new"]


def test_permissions(path):
    with replacing(path, permissions=0o600):
        pass
    assert path.stat().st_mode & 0o777 == 0o600
