import jax
import numpy as np
import pytest

import jaxbeta as jb
from bench.ablation import PARTS, Ablated
from bench.panels import files, plan, trials_of


@pytest.mark.parametrize(("frequency", "season", "horizon"), [("MS", 12, 12), ("QS", 4, 8), ("D", 7, 14)])
@pytest.mark.parametrize("length", [80, 192, 365])
def test_origins_lie_in_the_later_half_and_go_round_the_season(frequency, season, horizon, length):
    found, origins = plan(jb.Rates.empty(length, frequency=frequency))
    assert found == horizon
    assert length // 2 <= origins[0] < origins[-1] == length - horizon
    assert len({origin % season for origin in origins}) == min(season, 8)


def test_trials_are_no_panel_of_their_own(tmp_path):
    for name in "late", "late_trials", "rain":
        (tmp_path / f"{name}.csv").touch()
    assert [file.stem for file in files([tmp_path], None, (), ())] == ["late", "rain"]
    assert files([], tmp_path, ["rain", "absent", "late"], ["ai", "abs"]) == [tmp_path / "rain.csv"]
    assert trials_of(tmp_path / "late.csv") == tmp_path / "late_trials.csv"
    assert trials_of(tmp_path / "rain.csv") is None


@pytest.mark.parametrize("part", PARTS)
def test_an_ablation_changes_the_numbers_of_the_default_and_not_its_program(part):
    rates = jb.read(jb.example_data().iloc[:, :3])
    whole, less = (model.resolve(rates).problems(rates) for model in (jb.HierarchicalBeta(), Ablated(without=part)))
    assert jax.tree.structure(less) == jax.tree.structure(whole)
    pairs = list(zip(jax.tree.leaves(less), jax.tree.leaves(whole), strict=True))
    assert all(np.shape(a) == np.shape(b) for a, b in pairs)
    assert not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)
    assert Ablated(without=part).differs(rates)
