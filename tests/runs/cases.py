"""Small runs, and what it means for two to be the same."""

import json
import signal
from contextlib import contextmanager
from unittest.mock import patch

import torch

import torchsej as sej
from torchsej.cli.main import main
from torchsej.inference.execution.shard import Shard
from torchsej.runs.files import write_text

SV = [
    "--model",
    "sv",
    "--priors",
    "{mu: 0, alpha: -0.5, beta: 'Uniform(0.9, 0.99)', sigma: 'Uniform(0.05, 0.5)'}",
]
SMALL = [*SV, "--seed", "1", "--draws", "32", "--particles", "8", "--max-particles", "64", "--max-noise", "1"]
#: 1,000 returns, of which the first 900 end on `CUT`.
LONG, CUT = ["sp500", "--start", "2004-01-02", "--end", "2007-12-20"], "2007-07-31"
#: Enough draws, and few enough parameters, for the closing check to keep the population.
SOUND = [*SMALL, "--priors.beta", "0.95", "--draws", "256", "--particles", "96", "--max-particles", "192"]
SHORT = ["sp500", "--start", "2007-02-01", "--end", "2007-03-30"]
UPDATE = ["sp500", "--end", "2007-08"]
PMMH = [*SV, "--seed", "1", "--method", "pmmh", "--chains", "3", "--warmup", "20", "--iterations", "12"]
PARTICLE_LEARNING = ["--model", "merton", "--method", "particle-learning", "--draws", "16", "--seed", "0"]
#: A first closing check has run filters, and a second has not.
OF_THE_CHECK = "particle_steps", "diagnostics", "notes"
TABLES = "returns", "parameters", "states", "evidence", "forecasts"


def _brief_report(run, posterior):
    write_text(run.report, run.summary()["last_date"])


def torchsej(*words):
    """The exit code. The report's figures would take longer than the run, so it holds the summary instead."""
    with patch("torchsej.report.page.write_report", _brief_report):
        try:
            return main(list(map(str, words)))
        except SystemExit as stop:
            return stop.code


def contents(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*") if path.name != ".lock"
    }


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def assert_same(folder, other, *, apart_from=()):
    for name in TABLES:
        if (other / f"{name}.csv").exists():
            assert (folder / f"{name}.csv").read_bytes() == (other / f"{name}.csv").read_bytes(), name
    ignored = dict.fromkeys(["seconds", *apart_from])
    assert summary(folder) | ignored == summary(other) | ignored
    assert (folder / "report.html").exists()
    ours, theirs = (
        [x.params, x.weights, x.state.log_weights, dict(x.state.values), x.draws_by_date]
        for x in map(sej.load_run, (folder, other))
    )
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


@contextmanager
def watched_filters(stop_when=lambda calls: False, number=signal.SIGTERM):
    """Lists each call's filters, returns and average M. A signal comes in any that `stop_when` picks."""
    calls, run = [], Shard.run

    def watched(shard, live, numbers, keys, p, returns, origin, stretches, *rest):
        calls.append((len(numbers), len(returns), sum(days * m for days, m in stretches) / len(returns)))
        if stop_when(calls):
            signal.raise_signal(number)
        return run(shard, live, numbers, keys, p, returns, origin, stretches, *rest)

    with patch.object(Shard, "run", watched):
        yield calls
