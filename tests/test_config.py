import pytest

import jaxbeta as jb
from jaxbeta.config import load_config
from jaxbeta.results.tables import model_from_table, model_to_table


def load(folder, text):
    (folder / "model.toml").write_text(text, encoding="utf-8-sig")
    return load_config(folder / "model.toml")


def test_paths_are_relative_to_the_file_and_the_model_has_a_default(tmp_path):
    config = load(
        tmp_path, '[data]\npath = "../a.csv"\nstart = 2002-03-01\n[forecast]\ncovariates = "x.csv"\n[study]\nbatch = 1'
    )
    assert (config.data["path"], config.forecast["covariates"]) == (tmp_path / "../a.csv", tmp_path / "x.csv")
    assert config.model == load_config(None).model == jb.HierarchicalBeta()
    assert config.study == {"batch": 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[modle]", "table 'modle'. Did you mean 'model'"),
        ("[data]\ncolums = []", r"key in \[data\] 'colums'. Did you mean 'columns'"),
        ("[fit]\nchain = 2", r"key in \[fit\] 'chain'. Did you mean 'chains'"),
        ("[forecast]\nhorizn = 2", "Did you mean 'horizon'"),
        ("[simulate]\nlenght = 2", "Did you mean 'length'"),
        ("[study]\nreplicate = 2", "Did you mean 'replicates'"),
        ("[study]\nout = 'a'", r"key in \[study\] 'out'"),
        ("[backtest]\norigin = 2", "Did you mean 'origins'"),
        ("chains = 2", r"Put chains under \[fit\]"),
        ("data = 'a.csv'", "must be a table"),
        ("[data]\npath = 3", "path in quotes"),
        ("[model]\nkind = 'hierarchical'", "Did you mean 'hierarchical_beta'"),
        ("[model]\nkind = 'hierarchical_beta'\nmean = { half_normal = 1 }", r"In \[model\].*components"),
        ("[fit\n", "not valid TOML.*line 1"),
    ],
)
def test_mistakes_name_the_file_and_the_place(text, message, tmp_path):
    with pytest.raises(jb.InputError, match=f"model.toml.*{message}"):
        load(tmp_path, text)


@pytest.mark.parametrize("name", ["pme_dynamic", "pme_static", "noisy_gaps", "order_choice"])
def test_reference_configs_load_and_their_resolved_models_survive_a_table(shared, name):
    config = load_config(shared / "reference" / name / "model.toml")
    model = config.model.resolve(config.rates())
    assert model_from_table(model_to_table(model)) == model
