import pytest

from bench import hierarchical
from bench.peers import nutpie_nuts, rscript, tmb_hierarchical
from bench.reference import Run


def test_a_missing_package_of_r_has_no_version():
    assert rscript.version("no.such.package") is None


def test_absent_peers_get_a_row_that_says_so(tmp_path, monkeypatch):
    (tmp_path / "noisy_gaps").mkdir()
    monkeypatch.setattr(hierarchical, "_ours", lambda *_: Run(800, 1, 1, "", 0.1, 0.05, 0, 2, 1))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(rscript, "version", rscript.version.__wrapped__)
    rows = list(hierarchical.measure(True, tmp_path, only=["noisy_gaps"], peers=["tmb", "stan"]))
    assert [row.note for row in rows[:2]] == ["skipped: needs R's rstan", "skipped: needs R's TMB"]
    assert rows[2].ours == 400


@pytest.mark.slow
@pytest.mark.skipif(not nutpie_nuts.is_installed(), reason="needs the bench extra")
def test_nutpie_finds_the_reference_posterior(shared):
    assert nutpie_nuts.run(shared / "reference/noisy_gaps", 0, 500, 0.8, warmup=400).z < 4


@pytest.mark.slow
def test_tmb_comes_near_the_reference_posterior(shared):
    if not tmb_hierarchical.version():
        pytest.skip("needs R's TMB")
    fit = tmb_hierarchical.run(shared / "reference/noisy_gaps")
    assert fit.converged
    assert fit.median_distance < 0.3
