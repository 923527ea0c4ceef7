"""Runs in each format, from simulated prices. Every release must open, resume and update them.

Format 1 is from torchsej 0.1.0. Format 2 was written by `torchsej learn prices.csv --end 2000-01-11 --seed 0`
with the settings in `finished/config.yaml`. `pmmh` changes the method, `particle-learning` is of Merton's
model, and the interrupted runs were stopped after two returns. The same release wrote `metropolis`, whose
moves were chosen by `max_sweeps` alone; `pmmh-in-progress`, four iterations after its warm-up; and
`searching`, on 120 simulated returns, with its scouts out on the 64th. Format 3 was written as format 2 was.

They are never written again: if one of these tests fails, the code has to learn to read them. Only
`finished` is a whole folder. A release may draw other random numbers, so what it adds is held to quadrature.
"""

import itertools
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from scipy.special import logsumexp

import torchsej as sej
from tests.known import sv_grid_filter
from tests.runs.cases import contents, summary, torchsej
from torchsej.cli.main import main
from torchsej.runs.folder import RunFolder

HERE = Path(__file__).parent
PRICES = HERE / "format-1" / "prices.csv"


@pytest.fixture(params=["format-1", "format-2", "format-3"])
def kept(request):
    return HERE / request.param


@pytest.fixture
def runs(kept, tmp_path):
    return shutil.copytree(kept, tmp_path / "runs")


def table(folder, name):
    return pd.read_csv(folder / f"{name}.csv", index_col=0, dtype=str).map(float)


@cache
def exact_log_evidence():
    return log_evidence_of(sej.load_returns(PRICES))


def log_evidence_of(returns):
    """By date, under the runs' uniform priors of beta and sigma."""
    # Of beta's 18 cells, the three beyond 0.975 give a long-run variance below 1e-8, and add nothing.
    grid = itertools.product(np.linspace(0.9025, 0.9725, 15), np.linspace(0.125, 0.425, 3))
    each = [sv_grid_filter(returns, 0, -0.5, beta, sigma, 120)[0].cumsum() for beta, sigma in grid]
    return logsumexp(each, 0) - np.log(18 * 3)


@pytest.mark.parametrize("name", ["finished", "pmmh"])
def test_a_finished_run_opens_with_the_results_that_it_was_saved_with(name, runs, kept):
    posterior, saved = sej.load_run(runs / name), summary(kept / name)
    pd.testing.assert_frame_equal(
        posterior.summary().T, pd.DataFrame(saved["parameters"]), check_names=False, rtol=1e-12
    )
    assert (posterior.log_evidence, posterior.method) == (saved["log_evidence"], saved["method"])
    assert posterior.returns.tolist() == pytest.approx(sej.load_returns(PRICES)[:6].tolist())
    assert posterior.sample(5, seed=0)[1].log_variance.isfinite().all()
    assert contents(runs) == contents(kept)


def test_its_tables_are_those_of_its_checkpoint_and_other_commands_read_it(runs, kept):
    posterior = sej.load_run(folder := runs / "finished")
    for name in ("parameters", "states", "evidence"):
        saved = table(folder, name)
        rounded = kept.name == "format-3" and name != "evidence"  # to eight digits
        np.testing.assert_allclose(getattr(posterior, name)[saved.columns], saved, rtol=5e-8 * rounded)
    assert torchsej("resume", folder) == 0 and contents(runs) == contents(kept)
    assert torchsej("forecast", folder) == 0


def test_an_update_keeps_the_old_rows_and_goes_on_from_them(runs, kept):
    folder = runs / "finished"
    assert main(["update", str(folder), str(PRICES)]) == 0
    for name in ("parameters", "states", "evidence"):
        old, new = table(kept / "finished", name), table(folder, name)
        pd.testing.assert_frame_equal(new[old.columns].iloc[:6], old, check_exact=True)
    # 16 filters of 8 particles give the evidence an sd of about 0.3.
    np.testing.assert_allclose(table(folder, "evidence").log_evidence[5:], exact_log_evidence()[5:], atol=1.2)
    assert len(table(folder, "forecasts")) == 12 and "2000-01-19" in (folder / "report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize("name", ["interrupted", "particle-learning"])
def test_an_interrupted_run_opens_resumes_and_updates(name, runs):
    so_far = sej.load_run(folder := runs / name)
    assert len(so_far.returns) == 2 and "unfinished" in so_far.problems[-1]
    code = 0 if name == "interrupted" else 3  # 16 particles soon share their history
    assert torchsej("resume", folder) == code and summary(folder)["observations"] == 6
    if name == "interrupted":
        assert summary(folder)["log_evidence"] == pytest.approx(exact_log_evidence()[5], abs=1.2)
    assert torchsej("update", folder, PRICES) == code and summary(folder)["observations"] == 12
    assert sej.load_run(folder).evidence.iloc[:2].equals(so_far.evidence)


def test_a_release_may_report_other_figures_than_the_one_that_began_the_run(runs):
    folder = RunFolder(runs / "finished")
    saved = torch.load(folder.checkpoint_path, weights_only=True)
    if saved["format_version"] == 1:
        state = saved["sampler"]["marked"]["state"]
        states, evidence = state["states"], state["evidence"]
    else:
        states, evidence = (saved["result"][name] for name in ("states", "evidence"))
        states, evidence = (x.get("_columns", x) for x in (states, evidence))
    for name in [name for name in states if name.startswith("volatility")]:
        states[name.replace("volatility", "retired")] = states.pop(name)
    del evidence["ess_untempered"]
    torch.save(saved, folder.checkpoint_path)
    posterior = sej.load_run(folder.path).update(sej.load_returns(PRICES))
    for new in (posterior.states.volatility_mean, posterior.evidence.ess_untempered):
        assert new.notna().tolist() == [False] * 6 + [True] * 6
    assert posterior.states.retired_mean.notna().tolist() == [True] * 6 + [False] * 6


@pytest.fixture
def format_2(tmp_path):
    return shutil.copytree(HERE / "format-2", tmp_path / "runs")


def test_a_run_of_metropolis_moves_keeps_them(format_2):
    before = sej.load_run(format_2 / "metropolis")
    after = sej.update(format_2 / "metropolis", sej.load_returns(PRICES))
    assert after.diagnostics["move"] == "metropolis"
    assert after.parameters.iloc[:6].equals(before.parameters)
    np.testing.assert_allclose(after.evidence.log_evidence[5:], exact_log_evidence()[5:], atol=1.2)


def test_a_run_that_was_stopped_during_a_search_goes_on_from_its_last_date(format_2):
    before, after = sej.load_run(format_2 / "searching"), sej.resume(format_2 / "searching")
    assert (len(before.returns), len(after.returns)) == (63, 120)
    assert after.states.iloc[:63].equals(before.states)
    assert after.log_evidence == pytest.approx(log_evidence_of(after.returns)[-1], abs=1.2)


def test_chains_that_were_under_way_are_run_to_their_end(format_2):
    posterior = sej.resume(format_2 / "pmmh-in-progress")
    assert len(posterior.weights) == 3 * 12 and len(posterior.returns) == 6
    assert posterior.params["beta"].min() > 0.9 and posterior.params["sigma"].std() > 0.05


@pytest.mark.parametrize("name", ["finished", "interrupted", "particle-learning"])
def test_a_cache_of_another_version_is_never_read(name, tmp_path):
    folder = shutil.copytree(HERE / "format-3" / name, tmp_path / "run")
    before, saved = sej.load_run(folder), torch.load(folder / "checkpoint.pt", weights_only=True)
    saved["cache"] = {"version": "another", "state": {"_class": "renamed.State"}}
    torch.save(saved, folder / "checkpoint.pt")
    assert sej.load_run(folder).summary().equals(before.summary())
    sej.resume(folder)
    after = sej.update(folder, PRICES)
    assert len(after.returns) == 12 and after.states.iloc[: len(before.returns)].equals(before.states)
    if name != "particle-learning":
        assert after.log_evidence == pytest.approx(exact_log_evidence()[-1], abs=1.2)


def test_the_manual_names_every_key_and_no_class_is_named_outside_the_cache(runs):
    sej.load_run(runs / "finished").save(runs / "copy")
    saved = torch.load(runs / "copy" / "checkpoint.pt", weights_only=True)
    manual = (HERE.parents[1] / "docs" / "runs.md").read_text("utf-8")
    keys = [*saved, *saved["data"], *saved["progress"], *saved["result"], *yaml.safe_load(saved["settings"])]
    assert not [key for key in keys if f"`{key}`" not in manual]
    assert "_class" not in repr(saved | {"cache": None})
