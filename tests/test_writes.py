"""A file is on disk before it takes its name, and what was there keeps its nature."""

import fcntl
import os
import stat
import sys

import pytest

from cmore._storage import write_file


@pytest.fixture
def target(tmp_path):
    (tmp_path / "file").write_bytes(b"old")
    return tmp_path / "file"


def recording_sync(target, seen):
    """A stand-in for a sync, which notes what it was given and what the name holds by then."""

    def sync(descriptor, *command):
        status = os.fstat(descriptor)
        what = "folder" if os.path.samestat(status, target.parent.stat()) else status.st_size
        seen.append((what, target.read_bytes(), *command))

    return sync


def test_the_whole_file_is_synced_before_it_is_named_and_the_folder_after(target, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(os, "fsync", recording_sync(target, seen := []))
    write_file(target, b"newer")
    assert seen == [(5, b"old"), ("folder", b"newer")]


def test_macos_flushes_the_drive_or_else_syncs(target, monkeypatch):
    def unsupported(descriptor, command):
        raise OSError(45, "Operation not supported")

    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", recording_sync(target, seen := []))
    monkeypatch.setattr(os, "fsync", recording_sync(target, seen))
    write_file(target, b"newer")
    monkeypatch.setattr(fcntl, "fcntl", unsupported)
    write_file(target, b"last")
    assert seen == [(5, b"old", 51), ("folder", b"newer", 51), (4, b"newer"), ("folder", b"last")]


@pytest.mark.parametrize("mode", [0o600, 0o755])
def test_the_mode_and_a_link_are_kept(target, mode):
    target.chmod(mode)
    (link := target.with_name("link")).symlink_to(target)
    write_file(link, b"new")
    assert (target.read_bytes(), stat.S_IMODE(target.stat().st_mode)) == (b"new", mode)
    assert link.is_symlink()


def test_a_fifo_is_written_into(tmp_path):
    os.mkfifo(path := tmp_path / "fifo")
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(path, b"new")
        assert reader.read() == b"new"
    assert path.is_fifo()


def test_a_device_is_written_into():
    ours, theirs = os.openpty()
    try:
        write_file(os.ttyname(theirs), b"new")
        assert os.read(ours, 9) == b"new"
    finally:
        os.close(ours)
        os.close(theirs)
