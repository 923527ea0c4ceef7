"""Runs from Python: folders, callbacks, loggers, pickles and threads."""

import copy
import io
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger
from torch.distributions import Categorical, MixtureSameFamily, Normal, Uniform

import torchsej as sej
from tests.known import sp500
from tests.own_models import Linear, linear_table
from tests.runs.cases import assert_same_posterior, brief_reports, contents, summary
from torchsej.filters.engines.cpu import codegen
from torchsej.models.builtin.stochastic_volatility import StochasticVolatility

pytestmark = pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")
PRIORS = {"mu": 0, "alpha": -0.5, "beta": Uniform(0.9, 0.99), "sigma": Uniform(0.05, 0.5)}
OPTIONS = {"seed": 1, "draws": 32, "particles": 8, "max_particles": 64}
RETURNS, FIRST = sp500("2007-02-12", "2007-03-09"), 8


@pytest.fixture(autouse=True)
def _brief_reports():
    with brief_reports():
        yield


def learn(returns=RETURNS, model=None, **options):
    return sej.learn(model or sej.get_model("sv", priors=PRIORS), returns, **OPTIONS | options)


@pytest.fixture(scope="module")
def whole():
    return learn()


@pytest.fixture(scope="module")
def early():
    return learn(RETURNS[:FIRST])


class Watcher(Callback):
    """Keeps each date's posterior mean of sigma, and stops the run after so many dates."""

    def __init__(self, dates=FIRST):
        self.dates, self.means = dates, {}

    def on_train_batch_end(self, trainer, module, *_):
        if module.date is not None:
            self.means[module.date] = module.posterior.summary().loc["sigma", "mean"]
            trainer.should_stop = len(self.means) == self.dates


def test_a_callback_reads_each_dates_posterior_and_the_run_that_it_stops_updates(whole):
    stopped = learn(callbacks=[watcher := Watcher()])
    assert watcher.means == pytest.approx(whole.parameters.sigma_mean[:FIRST].to_dict())
    assert stopped.notes[-1] == f"A callback stopped the run after {FIRST} returns."
    assert_same_posterior(stopped.update(RETURNS), whole)
    assert stopped.notes == whole.notes


def test_a_stopped_run_with_a_folder_resumes(whole, tmp_path):
    assert learn(out=tmp_path, callbacks=Watcher()).run_folder == tmp_path
    assert len(sej.load_run(tmp_path).returns) == FIRST
    assert_same_posterior(sej.resume(tmp_path, callbacks=[watcher := Watcher(None)]), whole)
    assert list(watcher.means) == list(RETURNS.index[FIRST:])
    assert summary(tmp_path)["log_evidence"] == whole.log_evidence


def test_an_interrupted_run_can_be_saved_as_it_stands(whole, tmp_path):
    learn(out=tmp_path / "stopped", callbacks=Watcher())
    sej.load_run(tmp_path / "stopped").save(tmp_path / "saved")
    assert not any("unfinished" in problem for problem in summary(tmp_path / "saved")["problems"])
    assert_same_posterior(sej.update(tmp_path / "saved", RETURNS), whole)


def test_a_logger_gets_the_figures_of_every_date(whole, tmp_path):
    assert_same_posterior(learn(logger=(logger := CSVLogger(tmp_path))), whole)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv").set_index("step")["evidence/log_evidence"].dropna()
    assert logged.to_dict() == pytest.approx(dict(enumerate(whole.evidence.log_evidence, 1)))


def joblib():
    return pytest.importorskip("joblib")


def through(dump, load):
    def copied(posterior):
        dump(posterior, file := io.BytesIO())
        file.seek(0)
        return load(file)

    return copied


@pytest.mark.parametrize(
    "copied",
    [
        through(pickle.dump, pickle.load),
        through(torch.save, lambda file: torch.load(file, weights_only=False)),
        through(lambda *x: joblib().dump(*x), lambda file: joblib().load(file)),
        copy.deepcopy,
    ],
    ids=["pickle", "torch", "joblib", "deepcopy"],
)
def test_a_pickled_posterior_updates(copied, early, whole):
    assert_same_posterior(again := copied(early), early)
    assert_same_posterior(again.update(RETURNS), whole)
    assert len(early.returns) == FIRST


def test_a_saved_posterior_is_a_run_that_a_series_or_a_file_updates(early, whole, tmp_path):
    RETURNS.to_csv(file := tmp_path / "returns.csv", header=["log_return"])
    for name in ("series", "file"):
        copy.deepcopy(early).save(tmp_path / name)
    assert_same_posterior(sej.load_run(tmp_path / "series"), early)
    assert_same_posterior(sej.update(tmp_path / "series", RETURNS), whole)
    assert_same_posterior(sej.load_run(tmp_path / "series"), whole)
    updated = sej.update(tmp_path / "file", file, reading={"kind": "log-returns"})
    assert updated.log_evidence == pytest.approx(whole.log_evidence)
    assert summary(tmp_path / "file")["observations"] == len(RETURNS)


def test_saving_replaces_only_an_earlier_date_of_the_same_run(early, whole, tmp_path):
    (posterior := copy.deepcopy(early)).save(tmp_path)
    posterior.update(RETURNS).save(tmp_path)
    assert_same_posterior(sej.load_run(tmp_path), whole)
    before = contents(tmp_path)
    for other in (copy.deepcopy(early), learn(seed=2)):
        with pytest.raises(ValueError, match="never overwrites"):
            other.save(tmp_path)
    assert contents(tmp_path) == before


def test_undated_returns_get_no_folder(tmp_path):
    with pytest.raises(ValueError, match="needs dated returns"):
        learn(RETURNS.to_numpy(), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_dates_keep_their_time_zone(whole, tmp_path):
    returns = RETURNS.tz_localize("America/New_York")
    learn(returns[:FIRST], out=tmp_path)
    assert sej.update(tmp_path, returns).log_evidence == whole.log_evidence
    assert sej.load_run(tmp_path).states.index.equals(returns.index)


def test_a_script_writes_its_report_across_a_change_of_clocks_and_prints_nothing(tmp_path, monkeypatch):
    script = (
        "import torchsej as sej\n"
        "returns = sej.load_returns('sp500', start='2007-03-05', end='2007-03-16')\n"
        "model = sej.get_model('sv', priors={'mu': 0, 'alpha': -0.5, 'beta': 0.95})\n"
        "sej.learn(model, returns.tz_localize('America/New_York'), seed=0, draws=128, out='run')\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")  # nor has Lightning said anything
    assert "2007-03-16" in (tmp_path / "run" / "report.html").read_text("utf-8")


def test_a_prior_with_no_text_form_needs_the_model_again(tmp_path):
    mixture = MixtureSameFamily(Categorical(torch.ones(2)), Normal(torch.tensor([-1e-3, 1e-3]), 1e-3))
    model = sej.get_model("sv", priors=PRIORS | {"mu": mixture})
    learn(RETURNS[:FIRST], model, out=tmp_path / "run")
    with pytest.raises(ValueError, match="model="):
        sej.load_run(tmp_path / "run")
    assert_same_posterior(sej.update(tmp_path / "run", RETURNS, model=model), learn(model=model))
    with pytest.raises(ValueError, match="other processes cannot build"):
        learn(model=model, devices=2, out=tmp_path / "two")
    assert not (tmp_path / "two").exists()


def test_a_users_model_with_several_columns_resumes_once_it_is_named(tmp_path):
    table = linear_table(6).set_axis(pd.bdate_range("2020-01-06", periods=6, name="date"))
    model = Linear(priors={"decay": 0.7, "spread": 0.6})
    stop = Watcher()
    stop.on_train_batch_end = lambda trainer, module, *_: setattr(trainer, "should_stop", bool(module.date))
    learn(table, model, out=tmp_path, callbacks=[stop])
    with pytest.raises(ValueError, match="never imports"):
        sej.resume(tmp_path)
    assert_same_posterior(sej.resume(tmp_path, model=model), learn(table, model))


def test_two_threads_each_get_their_single_threaded_result(whole, tmp_path):
    def other():
        return learn(RETURNS[:FIRST], sej.get_model("svj"), seed=5)

    with ThreadPoolExecutor(2) as pool:
        results = pool.submit(learn, out=tmp_path), pool.submit(other)
    assert_same_posterior(results[0].result(), whole)
    assert_same_posterior(results[1].result(), other())


class Shifted(StochasticVolatility):
    shift = 0.0

    def step(self, p, state, y, noise):
        after, log_weight = super().step(p, state, y, noise)
        return after, log_weight + self.shift


def test_a_second_filter_reuses_the_kernel_unless_a_constant_has_changed():
    def filtered(shift):
        (model := Shifted()).shift = shift
        params = {"mu": 0, "alpha": -0.5, "beta": 0.95, "sigma": 0.2}
        value = sej.ParticleFilter(model, 16, "fused")(RETURNS, params, seed=0).log_likelihood
        return float(value), codegen.step_library.cache_info().misses

    first, compiled = filtered(0.25)
    assert filtered(0.25) == (first, compiled)
    assert filtered(1.25) == (pytest.approx(first + len(RETURNS), abs=1e-3), compiled + 1)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [
        (Terminal, None, True),
        (Notebook, None, True),
        (io.StringIO, None, False),
        (Terminal, False, False),
        (io.StringIO, True, True),
    ],
)
def test_progress_shows_by_default_only_where_someone_watches(stream, progress, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    learn(RETURNS[:2], progress=progress)
    assert "learning 100%" in sys.stderr.getvalue() if shown else not sys.stderr.getvalue()


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(sej.ConvergenceWarning) as caught:
        sej.learn(sej.get_model("sv"), RETURNS, method="pmmh", chains=2, warmup=20, iterations=8, seed=0)
    assert {warning.filename for warning in caught} == {__file__}


def test_the_html_summary_keeps_a_users_text_as_text(early):
    posterior, markup = copy.deepcopy(early), "<img src=x>"
    posterior.params[markup] = posterior.params["sigma"]
    posterior.method, posterior.notes, posterior.problems = markup, [markup], [markup]
    page = posterior._repr_html_()
    assert "<table" in page and "<img" not in page and page.count("&lt;img src=x&gt;") == 4


def test_the_plot_has_a_path_and_a_density_for_each_free_parameter(whole):
    from matplotlib.figure import Figure

    panels = {axes.get_title("left"): axes for axes in whole.plot(Figure()).axes}
    assert list(panels) == ["beta: mean and 90% band", "beta", "sigma: mean and 90% band", "sigma"]
    assert panels["sigma: mean and 90% band"].lines[0].get_ydata()[-1] == whole.parameters.sigma_mean.iloc[-1]


def test_arviz_gets_chains_as_they_are_and_weighted_draws_resampled(whole):
    sigma, row = whole.to_arviz().posterior["sigma"], whole.summary().loc["sigma"]
    assert sigma.shape == (1, round(1 / float(whole.weights.square().sum())))
    assert float(sigma.mean()) == pytest.approx(row["mean"], abs=4 * row.sd / sigma.size**0.5)
    chains = sej.learn(whole.model, RETURNS, method="pmmh", chains=3, warmup=20, iterations=8, seed=0)
    draws = chains.to_arviz().posterior["sigma"]
    assert draws.shape == (3, 8) and draws.values.ravel().tolist() == chains.params["sigma"].tolist()
