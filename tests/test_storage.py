"""One writer a folder, and paths that cannot be written."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from nashgym import storage
from nashgym.storage import locked_folder, write_atomically

# The module is loaded from its file, which spares the child the package's imports.
HOLDER = """
import os, runpy, sys
with runpy.run_path(sys.argv[1])["locked_folder"](sys.argv[2]):
    if os.fork() == 0:
        print("held", flush=True)
    sys.stdin.read()
    os._exit(0)
"""


def test_a_second_writer_is_refused_until_the_first_has_ended(tmp_path):
    refused = pytest.raises(ValueError, match="Another run is writing")
    with locked_folder(tmp_path / "new") as folder, refused, locked_folder(folder / ".." / "new"):
        pass
    with locked_folder(folder):
        assert os.listdir(folder) == [storage.LOCK_NAME]
    assert os.listdir(folder) == []


@pytest.mark.posix
def test_a_killed_writer_leaves_no_lock_even_if_its_forked_child_lives(tmp_path):
    command = [sys.executable, "-c", HOLDER, storage.__file__, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        with pytest.raises(ValueError, match="Another run"), locked_folder(tmp_path):
            pass
        holder.kill()
        holder.wait()
        with locked_folder(tmp_path) as folder:  # the child still waits on its input
            assert folder == tmp_path


@pytest.mark.parametrize("path", ["file/below", "file/far/below", "x" * 300, "a\0b", "", None, 3])
def test_an_unusable_path_is_a_value_error(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file").write_text("mine")
    with pytest.raises(ValueError, match=r"Cannot write|must be the name"):
        write_atomically(path, "new")
    with pytest.raises(ValueError, match=r"Cannot write|must be the name"), locked_folder(path):
        pass
    assert os.listdir() == ["file"]


@pytest.mark.posix
def test_only_ordinary_files_are_replaced_and_links_stay(tmp_path):
    with pytest.raises(ValueError, match="it is a folder"):
        write_atomically(tmp_path, "new")
    longest = write_atomically(tmp_path / ("x" * 255), "old")
    (tmp_path / "link").symlink_to(longest)
    assert write_atomically(tmp_path / "link", "new").is_symlink()
    assert longest.read_text() == "new"
