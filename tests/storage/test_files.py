import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from typer.testing import CliRunner

from torchid._storage.files import write_bytes
from torchid.cli.app import app
from torchid.data_selection import deduplicate_examples, write_subset


def test_the_next_write_removes_what_a_killed_process_left(tmp_path):
    dead, live = (tmp_path / f".a.csv.{pid}-abc123.partial" for pid in (2**22 + 1, os.getpid()))
    for path in (dead, live, tmp_path / ".a.csv.0123abcd.partial"):
        path.touch()
    write_bytes(tmp_path / "a.csv", b"")
    assert set(tmp_path.iterdir()) == {live, tmp_path / "a.csv"}


@pytest.mark.skipif(sys.platform == "win32", reason="It has no such signal.")
def test_a_command_that_is_stopped_leaves_nothing_and_keeps_its_globs(tmp_path):
    script = """
import os, signal
from torchid._storage.files import atomic_file
from torchid.cli import app
def command(prog_name, windows_expand_args=True):
    assert not windows_expand_args
    with atomic_file("out.csv") as path:
        path.touch()
        os.kill(os.getpid(), signal.SIGTERM)
app.app = command
app.main()
"""
    finished = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, timeout=60)
    assert (finished.returncode, list(tmp_path.iterdir())) == (128 + signal.SIGTERM, [])


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="It needs a device that is always full.")
def test_a_full_temporary_folder_is_named(monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: open("/dev/full", "r+b", 0))  # noqa: SIM115
    with pytest.raises(OSError, match=r"disk is full.*TMPDIR"):
        deduplicate_examples(["a b c " * 9000])


@pytest.mark.parametrize("length", [0, 5, 60])
@pytest.mark.parametrize("command", ["select . --size 1", "select ../a.txt --size 1 --cache ."])
def test_a_cut_off_manifest_is_named(length, command, tmp_path, monkeypatch):
    whole = (Path(__file__).parents[1] / "stored/embeddings-1/manifest.json").read_bytes()
    write_bytes(tmp_path / "store/manifest.json", whole[:length])
    write_bytes(tmp_path / "a.txt", b"one two\nthree four\n")
    monkeypatch.chdir(tmp_path / "store")
    result = CliRunner().invoke(app, [*command.split(), "--output", "../out.csv"])
    assert "manifest.json is cut off" in result.stderr


def test_too_many_columns_for_a_sheet(tmp_path):
    with pytest.raises(ValueError, match="at most 16,384 columns"):
        write_subset([{f"c{n}": n for n in range(17_000)}], [0], tmp_path / "a.xlsx")


def test_cells_that_get_an_apostrophe_are_counted(tmp_path, caplog):
    write_subset(["=a", "b", "@c"], [0, 1, 2], tmp_path / "a.csv")
    assert "2 cell(s)" in caplog.text
