import io
import os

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
