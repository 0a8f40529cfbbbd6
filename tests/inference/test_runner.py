import dataclasses
import inspect
import json
import os
import re
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.special import expit, logit

import jaxbeta as jb
from jaxbeta.inference.diagnostics.convergence import Judge, Worst
from jaxbeta.inference.sampling import archive, checkpoint, lanes, runner
from jaxbeta.inference.sampling.plan import plan, to_single
from jaxbeta.inference.sampling.progress import Outlook
from jaxbeta.inference.settings import Settings
from jaxbeta_kernels.sampler import standard_statistics
from tests.toy import SPREAD, Toy, Wells, table

LAX = {"target_ess": 1, "target_r_hat": 100}
RATES = jb.read(table())


def quick(model=None, **settings):
    return jb.fit(model or Toy(0.5), RATES, **{"draws": 40, **LAX, **settings})


def same(first, second):
    xr.testing.assert_equal(first.posterior, second.posterior)
    xr.testing.assert_equal(first.groups["sample_stats"], second.groups["sample_stats"])


def test_draws_have_the_known_law_and_independent_streams():
    fit = jb.fit(Toy(), RATES, draws=2000)
    errors = (fit.posterior["level"].to_numpy() - np.nanmean(RATES.logits, axis=0)) / SPREAD
    streams = errors.transpose(0, 2, 1).reshape(8, 2000)
    assert np.abs(streams.mean(axis=1)).max() < 4 / np.sqrt(2000)
    assert np.abs(np.cov(streams) - np.eye(8)).max() < 4 * np.sqrt(2 / 2000)


@pytest.mark.parametrize("warmup", [0, 70])
def test_warm_up_adapts_and_stores_nothing_and_thinning_averages_statistics(warmup):
    fit = quick(warmup=warmup, thin=3)
    sweeps, statistics = warmup + 3 * np.arange(1, 41), fit.groups["sample_stats"].isel(chain=1)
    assert (fit.posterior["final_sweep"].to_numpy() == sweeps[:, None]).all()
    assert (statistics["adapted"] == warmup).all()
    np.testing.assert_allclose(statistics["sweeps"], sweeps - 1)
    assert statistics["diverging"].to_numpy().tolist() == [0 <= sweep - 77 < 3 for sweep in sweeps]


def test_a_chain_that_adapts_alone_depends_on_the_seed_and_its_index_alone(monkeypatch, capsys):
    expected = quick()
    same(expected, quick(progress=True))
    assert "Warm-up: sweep 0 of 50" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    same(expected, quick())
    assert "━" in capsys.readouterr().err
    xr.testing.assert_equal(expected.posterior.isel(chain=[0, 1]), quick(chains=2).posterior)
    assert (expected.posterior["level"] != quick(seed=1).posterior["level"]).all()
    monkeypatch.setattr(runner, "CALL_SECONDS", 0)
    monkeypatch.setattr(lanes, "cores", lambda: 1)
    same(expected, quick())


def test_500_draws_resumed_for_500_more_equal_1000(tmp_path):
    quick(draws=500, thin=2).save(tmp_path / "fit.nc")
    resumed, whole = jb.load(tmp_path / "fit.nc").resume(500), quick(draws=1000, thin=2)
    same(resumed, whole)
    xr.testing.assert_equal(resumed.log_likelihood, whole.log_likelihood)


def test_an_open_ended_run_stops_at_the_targets_and_thins_exactly():
    fit = jb.fit(Toy(0.97), RATES)
    summary, thin = fit.summary(), fit.posterior.attrs["thin"]
    assert summary["r_hat"].max() <= 1.01
    assert 400 <= summary["ess_bulk"].min() < 900
    assert thin > 1
    assert f"one sweep in {thin}" in fit.notes[-1]
    same(fit, quick(Toy(0.97), draws=fit.posterior.sizes["draw"], thin=thin))
    assert jb.fit(Toy(), RATES).posterior.sizes["draw"] < 500


@pytest.mark.parametrize("cap", [77, 5000])
def test_the_cap_ends_a_run_with_a_remedy(cap):
    with pytest.warns(jb.ConvergenceWarning, match=r"R-hat is above 1.01.*level\[.*max_draws") as caught:
        fit = jb.fit(Toy(0.9999), RATES, max_draws=cap)
    assert caught[0].filename == __file__
    assert not fit.converged
    assert fit.posterior["final_sweep"].max() == 50 + cap


def test_a_hopeless_run_says_so_early_and_once(caplog):
    jb.fit(Toy(0.97), RATES)
    assert not caplog.text
    with pytest.warns(jb.ConvergenceWarning):
        jb.fit(Toy(0.9999), RATES)
    (text,) = caplog.messages
    found = re.search(r"within its 20,000 sweeps: after ([\d,]+), (level|mu)\[.*prior.*max_draws", text)
    assert int(found[1].replace(",", "")) <= 2000


def test_the_time_left_follows_from_the_speed_and_the_effective_sample_size():
    outlook, judge = Outlook(), Judge(1.01, 400)
    outlook.timed(100, 1.0)
    assert outlook.remark(0, 200, 300, last=False) == "At least 5 s left"
    assert outlook.remark(0, 200, 300, last=True) == "About 5 s left"
    judge.worst = Worst("level", 25, 1.2)
    outlook.judged(judge, 2000, 100_000)
    assert outlook.remark(2000, 0, 200, last=False) == "R-hat 1.200, ESS 25; about 5 min left"


def test_arviz_finds_its_names_among_the_statistics():
    statistics = quick().groups["sample_stats"]
    assert (statistics["acceptance_rate"] == 1).all()
    assert (statistics["n_steps"] == 1).all()
    found = standard_statistics({"acceptance_path": 0.5, "acceptance_noise": 1.0, "n_steps": 7})
    assert found == {"acceptance_rate": 0.75, "n_steps": 7}
    found = standard_statistics({"acceptance": 0.3, "jump_acceptance": 0.1, "steps": 5})
    assert found == {"acceptance_rate": 0.3, "n_steps": 5}


def test_rounding_spares_what_float32_would_harm():
    spared = np.array([1 - 1e-9, 0.99 + 1e-12, 1e-50, 1.1e-44, 1e200, np.nan, -np.inf, 0.0])
    np.testing.assert_array_equal(to_single(spared, perhaps_rates=True), spared)
    rates = expit(np.random.default_rng(0).uniform(-80, 30, 10_000))
    assert np.abs(logit(to_single(rates, perhaps_rates=True)) - logit(rates)).max() < 2e-6


def test_draws_that_are_not_finite_are_a_fault_and_end_the_run():
    with pytest.warns(jb.ConvergenceWarning, match="level, mu are not finite"):
        fit = jb.fit(Toy(2.0), RATES)
    assert fit.posterior.sizes["draw"] == 250
    assert "NOT CONVERGED" in repr(fit)


def test_new_priors_data_and_lengths_never_compile_again(caplog):
    quick().forecast(2)
    with jax.log_compiles():
        for seed in range(20):
            fit = jb.fit(Toy(seed / 40), table(seed), warmup=seed, thin=1 + seed % 3, draws=20 + seed, seed=seed, **LAX)
            fit.forecast(1 + seed)
    assert "ompil" not in caplog.text


@pytest.mark.parametrize("batched", [False, True])
def test_a_job_is_the_same_in_any_batch(batched):
    jobs = [(Toy(memory, batched), RATES) for memory in (0.0, 0.9, 0.9)]
    whole = jb.fit_many(jobs, streams=[7, 2**40, 9])
    same(whole[1], jb.fit_many(jobs[1:2], streams=[2**40])[0])
    assert all(fit.converged for fit in whole)
    assert whole[0].posterior.sizes["draw"] < whole[1].posterior.sizes["draw"]
    assert (whole[1].posterior["level"][:, 0] != whole[2].posterior["level"][:, 0]).all()


def test_a_batch_may_mix_shapes():
    fits = jb.fit_many([(Toy(), RATES), (Toy(), RATES.head(10)), (Toy(), RATES)], draws=10)
    assert [(fit.posterior.sizes["time"], fit.settings.streams) for fit in fits] == [(24, (0,)), (10, (1,)), (24, (2,))]
    assert jb.fit_many([]) == []


def test_float32_is_float32_and_no_global_setting_changes():
    before = jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision
    assert quick(dtype="float32").posterior["mu"].dtype == np.float32
    assert quick().posterior["mu"].dtype == np.float64
    assert (jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision) == before


def test_keep_chooses_among_what_forecasts_do_not_need():
    fit = quick(keep=["fixed"])
    assert list(fit.posterior) == ["level", "fixed", "final_sweep"]
    assert fit.forecast(2).equals(quick().forecast(2))
    assert not any("final" in label for label in fit.summary().index)
    with pytest.raises(jb.InputError, match="Did you mean 'level'"):
        quick(keep="levle")


def test_the_memory_need_is_stated_before_the_run(monkeypatch):
    monkeypatch.setattr(lanes.Lanes, "compile", None)
    with pytest.raises(jb.InputError, match=r"1,024 chains of 1,000 draws need 8.2\d GB.*thin.*keep"):
        jb.fit(Toy(), np.full((500, 2), 0.3), chains=1024, draws=1000)


def test_a_large_panel_stores_fewer_variables_with_a_note():
    sizes = {f"path_{k}": 51 * 519 * 8 for k in range(15)} | {"scale": 8}
    storage = plan(sizes, ["path_14"], 1, 100, Settings())
    assert storage.names == ("path_0", "path_1", "path_2", "path_14", "scale")
    assert storage.gigabytes <= 2
    assert storage.capacity >= 500
    assert "6.35 GB" in storage.notes[0]


def test_the_length_of_warm_up_does_not_affect_memory():
    quick()
    peaks = []
    for warmup in (10, 100_000):
        tracemalloc.start()
        quick(warmup=warmup)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


@pytest.mark.parametrize(
    "settings",
    [
        {"chains": 0},
        {"draws": 1.5},
        {"draws": True},
        {"seed": -1},
        {"warmup": "many"},
        {"thin": 0},
        {"dtype": "float16"},
        {"target_r_hat": 1},
        {"target_ess": float("nan")},
        {"memory": None},
        {"keep": [1]},
        {"sampler": 3},
        {"progress": "yes"},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(jb.InputError, match=next(iter(settings))):
        jb.fit(Toy(), RATES, **settings)


def test_fit_has_the_keywords_and_defaults_of_the_settings():
    defaults = {k: v for k, v in dataclasses.asdict(Settings()).items() if k != "streams"}
    assert inspect.unwrap(jb.fit).__kwdefaults__ == defaults


def interrupt(monkeypatch, after, action):
    """Run `action` in place of the first leg past sweep `after`."""
    advance = lanes.Lanes.advance

    def interrupted(self, leaves, leg, store):
        advance(self, leaves, leg, store)
        if leg.first >= after:
            monkeypatch.setattr(lanes.Lanes, "advance", advance)
            action()

    monkeypatch.setattr(lanes.Lanes, "advance", interrupted)


@pytest.mark.parametrize("after", [0, 100, 3000])
def test_ctrl_c_saves_and_the_same_call_resumes(after, tmp_path, monkeypatch, caplog):
    jobs, handler = [(Toy(0.0), RATES), (Toy(0.97), RATES)], signal.getsignal(signal.SIGINT)
    expected = jb.fit_many(jobs)
    interrupt(monkeypatch, after, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        jb.fit_many(jobs, checkpoint=tmp_path)
    assert signal.getsignal(signal.SIGINT) == handler
    jb.fit_many(jobs, checkpoint=tmp_path, seed=1, draws=5)
    assert "Resuming" not in caplog.text
    for resumed, whole in zip(jb.fit_many(jobs, checkpoint=tmp_path), expected, strict=True):
        same(resumed, whole)
    assert "Resuming" in caplog.text
    assert not list(tmp_path.iterdir())


def test_a_crash_resumes_from_the_last_save_and_a_bad_file_is_refused(tmp_path, monkeypatch):
    def write_at_every_leg(self, run):
        self.write(run)

    monkeypatch.setattr(checkpoint.Checkpoint, "offer", write_at_every_leg)
    interrupt(monkeypatch, 300, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        quick(draws=2000, checkpoint=tmp_path)
    (path,) = tmp_path.iterdir()
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(jb.InputError, match=r"Cannot resume.*Delete it"):
        quick(draws=2000, checkpoint=tmp_path)
    np.savez(path, header=json.dumps({"format_version": 99}))
    with pytest.raises(jb.InputError, match="format 99"):
        quick(draws=2000, checkpoint=tmp_path)
    path.write_bytes(content)
    same(quick(draws=2000, checkpoint=tmp_path), quick(draws=2000))


@pytest.mark.parametrize("ends", [False, True])
def test_a_users_own_handler_of_sigterm_decides_and_no_stop_is_claimed(ends, tmp_path, monkeypatch, caplog):
    saved = []

    def handler(*_):
        saved.append(len(list(tmp_path.iterdir())))
        if ends:
            sys.exit(3)
        if len(saved) == 1:
            interrupt(monkeypatch, 0, lambda: signal.raise_signal(signal.SIGTERM))

    before = signal.signal(signal.SIGTERM, handler)
    interrupt(monkeypatch, 0, lambda: signal.raise_signal(signal.SIGTERM))
    try:
        if ends:
            with pytest.raises(SystemExit):
                quick(checkpoint=tmp_path)
        same(quick(checkpoint=tmp_path), quick())
    finally:
        assert signal.signal(signal.SIGTERM, before) is handler
    assert saved == [1] * (1 if ends else 2)
    assert caplog.text.count("unless your handler") == len(saved)
    assert "Stopped" not in caplog.text


@pytest.mark.parametrize("model", [jb.HierarchicalBeta(), jb.BetaAutoregression(), jb.BetaRegression()])
def test_what_names_a_checkpoint_holds_no_address_that_another_process_would_lack(model):
    rates = jb.read(jb.example_data().iloc[:, :2])
    model = model.resolve(rates)
    assert "0x" not in str(jax.tree.structure((model.sampler(None), model.problems(rates))))


def test_a_checkpoint_of_format_1_still_reads():
    run = archive.read(Path(__file__).parent / "saved" / "checkpoint_1.npz")
    (job,) = run.jobs
    assert (run.goal, run.restarts, job.thin, job.stored, job.sweeps, job.done) == (5, 0, 2, 3, 56, False)
    assert job.draws(chains=2)[0]["level"].tolist() == [[0, 1, 2], [5, 6, 7]]
    assert run.leaves["0"].tolist() == [2, 7]


SHARDED = """
import sys, jax, numpy as np, jaxbeta as jb
from numpyro.infer import MCMC

from jaxbeta_kernels.numpyro import SamplerKernel
from tests.toy import Drift, Toy, Wells, table

assert jax.local_device_count() == 4
one = jb.fit(Toy(0.5), table()[["north"]], chains=5, draws=40, target_ess=1, target_r_hat=100)
many = jb.fit_many([(Toy(memory), table()) for memory in (0.0, 0.9, 0.5)], chains=3)
many += jb.fit_many([(Wells(gap=gap, depth=50), table()) for gap in (0, 60, 0)], warmup=6, draws=10)
many.append(jb.fit(Wells(), table()[["north"]], chains=24, warmup=6, draws=10, target_ess=1, target_r_hat=100))
assert all(fit.converged for fit in jb.fit_many([(Wells(gap=gap, depth=50), table()) for gap in (0, 60, 0)]))
assert not jax.config.jax_enable_x64
mcmc = MCMC(SamplerKernel(Drift()), num_warmup=5, num_samples=9, num_chains=4, progress_bar=False)
mcmc.run(jax.random.key(0), Toy().problems(jb.read(table()))[0])
parallel = mcmc.get_samples(group_by_chain=True)["level"]
np.savez(sys.argv[1], *(fit.posterior["level"] for fit in [one, *many]), parallel=parallel)
"""


@pytest.mark.slow
def test_uneven_counts_on_four_devices_give_the_draws_of_one(tmp_path):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SHARDED, tmp_path / "draws.npz"]
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], check=True)
    one = jb.fit(Toy(0.5), table()[["north"]], chains=5, draws=40, **LAX)
    many = jb.fit_many([(Toy(memory), table()) for memory in (0.0, 0.9, 0.5)], chains=3)
    # Pools are summed in another order there, and a long warm-up would magnify that rounding.
    many += jb.fit_many([(Wells(gap=gap, depth=50), table()) for gap in (0, 60, 0)], warmup=6, draws=10)
    many.append(jb.fit(Wells(), table()[["north"]], chains=24, warmup=6, draws=10, **LAX))
    with np.load(tmp_path / "draws.npz") as sharded:
        for number, fit in enumerate([one, *many]):
            np.testing.assert_allclose(
                sharded[f"arr_{number}"], fit.posterior["level"], rtol=1e-12 if number < 4 else 1e-9
            )
        assert len(np.unique(sharded["parallel"])) == 4 * 9
