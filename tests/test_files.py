import io
import os
import subprocess
import sys

import pandas as pd
import pytest

from jaxbeta.files import atomic, write_csv

TABLE = pd.DataFrame({"x": [1, 2]})


def test_a_failed_write_leaves_the_old_file_and_no_scratch(tmp_path):
    def write_half():
        with atomic(tmp_path / "table.csv") as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "table.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")
def test_a_link_and_a_pipe_are_written_through(tmp_path):
    (tmp_path / "link.csv").symlink_to(tmp_path / "table.csv")
    write_csv(TABLE, tmp_path / "link.csv")
    assert (tmp_path / "table.csv").read_text() == "x\n1\n2\n"
    os.mkfifo(tmp_path / "pipe")
    with os.fdopen(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_csv(TABLE, tmp_path / "pipe")
        assert reader.read() == "x\n1\n2\n"


def test_no_cell_can_become_a_formula(capsys):
    names = ["=A1", "+x", "-x", "@x", " =x", "\tx", "a\r=x", "-1.5", "a-b", "São"]
    write_csv(pd.DataFrame({"=head": pd.Categorical(names), "value": -1.0}))
    written = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert written["'=head"].tolist() == [*(f"'{name}" for name in names[:6]), "a\n=x", *names[7:]]
    assert (written["value"] == -1).all()


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_mode_and_is_never_more_public(mode, tmp_path):
    (path := tmp_path / "table.csv").touch()
    path.chmod(mode)
    with atomic(path) as scratch:
        scratch.write_text("new")
        assert not scratch.stat().st_mode & 0o077
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", mode)


def test_the_content_is_synced_before_the_rename_and_the_folder_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "table.csv", []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, path.exists())))
    write_csv(TABLE, path)
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


KILLED = """
import os, sys
from jaxbeta.files import atomic
with atomic(sys.argv[1]) as scratch:
    scratch.write_text("half")
    os._exit(0)
"""


def test_a_write_clears_the_scratch_of_a_killed_process_and_none_that_may_be_in_use(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "fit.nc"], check=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["half"]
    old, elsewhere, foreign = f".{'a' * 32}.partial.nc", f".00000000-999999999-{'a' * 32}.partial", ".mine.partial.csv"
    for name in old, elsewhere, foreign:
        (tmp_path / name).touch()
    for name in old, foreign:
        os.utime(tmp_path / name, (0, 0))
    with atomic(tmp_path / "slow.csv") as scratch:
        scratch.write_text("slow")
        write_csv(TABLE, tmp_path / "table.csv")
    assert {path.name for path in tmp_path.iterdir()} == {elsewhere, foreign, "slow.csv", "table.csv"}
