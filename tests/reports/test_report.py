import base64
import html
import re
from xml.etree import ElementTree

import pytest

import jaxbeta as jb
from jaxbeta.reports.report import write_report
from tests.toy import Toy, table

NAMES = ['<script>alert("$x^$")</script>', "東京 & Belém"]


@pytest.fixture(scope="module")
def fit():
    return jb.fit(Toy(), table().set_axis(NAMES, axis=1))


@pytest.fixture(scope="module")
def page(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(fit, fit.forecast(3), path)
    return path.read_text(encoding="utf-8")


def test_page_has_the_verdict_the_data_the_model_and_the_forecast(fit, page):
    median = fit.forecast(3)["median"].iloc[-1]
    for text in ["<strong>Converged.", "Read the values as percent", "2020-01-01", "memory", f">{median:#.4g}<"]:
        assert text in page


def test_page_needs_no_network(page):
    assert all(address.startswith(("data:", "#")) for address in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "url(" not in page


def test_names_stay_text_in_the_page_and_its_pictures(page):
    assert "<script" not in page
    assert all(name in html.unescape(page) for name in NAMES)
    pictures = [ElementTree.fromstring(base64.b64decode(text)) for text in re.findall('base64,([^"]*)', page)]
    assert len(pictures) == 6
    assert set(NAMES) <= set(pictures[0].itertext())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbeta.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "figures"),
    [
        (jb.HierarchicalBeta(dispersion=jb.Trend(order=1) + jb.Offsets()), ["Components", "Traces"]),
        (jb.DynamicBeta(), ["Components", "Calibration, one step ahead"]),
        (jb.ExtendedDGLM(), ["Components", "Calibration, one step ahead"]),
        (jb.BetaAutoregression(max_order=3), ["Probability of each order", "Traces"]),
        (jb.BetaRegression(mean=jb.Fourier(period=12, harmonics=1)), ["Periodogram", "Traces"]),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_every_model_has_a_report(model, figures, tmp_path):
    sampling = {} if model.sequential else {"chains": 2, "draws": 50, "warmup": 50}
    fit = jb.fit(model, table(), **sampling)
    write_report(fit, fit.forecast(2), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(f'alt="{heading}' in page for heading in ["Forecast", "Dispersion", "Quantile residuals", *figures])


def test_a_fit_that_has_not_converged_says_so_first(tmp_path):
    with pytest.warns(jb.ConvergenceWarning):
        fit = jb.fit(Toy(memory=0.999), table(), draws=100)
    write_report(fit, None, tmp_path / "report.html")
    top = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8")).partition("<h2")[0]
    assert "Not converged" in top
    assert all(fault in top for fault in fit.faults)
    assert "#forecast" not in top
