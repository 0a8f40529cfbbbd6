import pandas as pd
import pytest

from jaxbeta.cli import main
from tests.toy import table

CONFIG = """
[data]
path = "rates.csv"
[model]
kind = "toy"
[fit]
chains = 2
draws = 300
target_r_hat = 1.1
target_ess = 50
[backtest]
horizon = 6
origins = [2021-03-01, "2021-09"]
"""


@pytest.fixture
def command(tmp_path):
    table().to_csv(tmp_path / "rates.csv", index_label="date")
    (tmp_path / "model.toml").write_text(CONFIG)
    return ["backtest", "--config", str(tmp_path / "model.toml"), "--out", str(tmp_path / "out")]


def test_flags_override_the_config_and_the_tables_are_written(command, tmp_path, capsys):
    assert main([*command, "--horizon", "3"]) == 0
    assert "2 origins, 2021-03-01 to 2021-09-01, up to 3 steps" in capsys.readouterr().out
    tables = {path.stem: pd.read_csv(path) for path in (tmp_path / "out").glob("[!.]*")}
    assert len(tables["forecasts"].query("model == 'Toy'")) == 12
    assert tables["scores"]["horizon"].tolist() == tables["pit"]["horizon"].tolist() == [1, 2, 3] * 3
    assert tables["comparison"]["crps"][0] == pytest.approx(tables["scores"]["crps"][:3].mean())


def test_bad_input_exits_with_status_2(command, tmp_path, capsys):
    assert main(command) == 2
    assert "2021-09 cannot be an origin" in capsys.readouterr().err
    (tmp_path / "model.toml").write_text(CONFIG + "stepp = 2")
    assert main(command) == 2
    assert "Did you mean 'step'" in capsys.readouterr().err
