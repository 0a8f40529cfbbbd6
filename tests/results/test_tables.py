import json
import tomllib

import equinox as eqx
import numpy as np
import pytest

import jaxbeta as jb
from jaxbeta.components.base import Component, Sum
from jaxbeta.results.tables import model_from_table, model_to_table
from tests.toy import Toy


class Holder(Toy):
    mean: Component | None = None
    label_text: str | None = eqx.field(default="a", static=True)


def build(text):
    return model_from_table(tomllib.loads(f'kind = "holder"\n{text}'))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("trend = {}", jb.Trend()),
        ("trend = true", jb.Trend()),
        ("trend = 1\nseasonal = 12", jb.Trend(1) + jb.Seasonal(12)),
        ("noise = { half_normal = 0.1 }", jb.Noise(jb.HalfNormal(0.1))),
        ("noise = { prior = { half_normal = { scale = 0.1 } } }", jb.Noise(jb.HalfNormal(0.1))),
        ("by_series = { fourier = { period = 12 } }", jb.BySeries(jb.Fourier(12))),
        ("fourier = [{ period = 7 }, { period = 365.25 }]", jb.Fourier(7) + jb.Fourier(365.25)),
        ("trend = { evolution = { discount = [0.9, 1] } }", jb.Trend(evolution=jb.Discount((0.9, 1.0)))),
        ('regression = ["a", "b"]', jb.Regression(("a", "b"))),
    ],
)
def test_tables_mirror_python(text, expected):
    assert eqx.tree_equal(build(f"[mean]\n{text}").mean, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("maen = 1", r"key in \[model\] 'maen'. Did you mean 'mean'"),
        ("mean.trnd = {}", r"key in \[model.mean\] 'trnd'. Did you mean 'trend'"),
        ("mean.trend = { ordr = 2 }", r"\[model.mean.trend\] 'ordr'. Did you mean 'order'"),
        ("mean.noise = { half_norml = 2 }", r"\[model.mean.noise\] 'half_norml'. Did you mean 'half_normal'"),
        ("mean.trend.evolution.half_normal = -1", r"\[model.mean.trend.evolution.half_normal\].*positive"),
        ("mean.trend.evolution = { half_normal = 1, discount = 1 }", "only components add up"),
        ("mean.seasonal = {}", r"\[model.mean.seasonal\] needs a value for period"),
        ("mean.offsets = false", "leave it out"),
        ("mean.fourier.period = 'year'", r"In \[model.mean.fourier\]"),
        ("mean = {}", "is empty"),
    ],
)
def test_mistakes_name_their_place(text, message):
    with pytest.raises(jb.InputError, match=message):
        build(text)


@pytest.mark.parametrize(("table", "message"), [({}, "needs a kind"), ({"kind": "toi"}, "Did you mean 'toy'")])
def test_a_model_needs_a_known_kind(table, message):
    with pytest.raises(jb.InputError, match=message):
        model_from_table(table)


def test_any_sum_survives_json_in_order():
    parts = [
        jb.Trend(2, initial_sd=(1, 0.1), evolution=jb.Wishart(4, np.array([[1, 0.1], [0.1, 2]]))),
        jb.Fourier(12, (1, 3), evolution=jb.Fixed(0)),
        jb.Fourier(52.18),
        jb.BySeries(jb.Seasonal(4)),
        jb.Regression("x", lag=2),
        jb.Noise(),
    ]
    rng = np.random.default_rng(0)
    for _ in range(40):
        mean = Sum(tuple(parts[k] for k in rng.integers(len(parts), size=rng.integers(1, 5))))
        model = Holder(mean=mean, label_text=None)
        assert eqx.tree_equal(model_from_table(json.loads(json.dumps(model_to_table(model)))), model)
