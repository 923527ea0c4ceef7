"""Small runs, and what it means for two to be the same."""

import json
import signal
from contextlib import contextmanager
from unittest.mock import patch

import torch

import torchsej as sej
from torchsej.cli.main import main
from torchsej.inference.execution.likelihood import FilterTarget

SV = [
    "--model",
    "sv",
    "--priors",
    "{mu: 0, alpha: -0.5, beta: 'Uniform(0.9, 0.99)', sigma: 'Uniform(0.05, 0.5)'}",
]
SMALL = [*SV, "--seed", "1", "--draws", "32", "--particles", "8", "--max-particles", "64", "--max-noise", "1"]
#: 1,000 returns, of which the first 900 end on `CUT`.
LONG, CUT = ["sp500", "--start", "2004-01-02", "--end", "2007-12-20"], "2007-07-31"
#: One free parameter, which keeps a long run cheap.
SOUND = [*SMALL, "--priors.beta", "0.95"]
SHORT = ["sp500", "--start", "2007-02-01", "--end", "2007-03-30"]
UPDATE = ["sp500", "--end", "2007-08"]
PMMH = [*SV, "--seed", "1", "--method", "pmmh", "--chains", "3", "--warmup", "20", "--iterations", "12"]
PARTICLE_LEARNING = ["--model", "merton", "--method", "particle-learning", "--draws", "16", "--seed", "0"]
METROPOLIS = [*SMALL, "--move", "metropolis"]
#: An update has also paid for the final sample of the earlier last date.
OF_AN_UPDATE = ("particle_steps",)
TABLES = "returns", "parameters", "states", "evidence", "forecasts"


def _brief_report(posterior, summary, *_):
    return summary["last_date"]


def brief_reports():
    """The report's figures would take longer than the run, so it holds the last date instead."""
    return patch("torchsej.report.page.report_page", _brief_report)


def torchsej(*words):
    """The exit code."""
    with brief_reports():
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


def exit_code(folder):
    """Of the command that finished a run."""
    return 0 if summary(folder)["converged"] else 3


def assert_same(folder, other, *, apart_from=()):
    for name in TABLES:
        if (other / f"{name}.csv").exists():
            assert (folder / f"{name}.csv").read_bytes() == (other / f"{name}.csv").read_bytes(), name
    ignored = dict.fromkeys(["seconds", *apart_from])
    assert summary(folder) | ignored == summary(other) | ignored
    assert (folder / "report.html").exists()
    assert_same_posterior(sej.load_run(folder), sej.load_run(other))


def assert_same_posterior(*pair):
    first, second = pair
    for name in ("parameters", "states", "evidence"):
        assert getattr(first, name).equals(getattr(second, name)), name
    assert (first.log_evidence, first.problems) == (second.log_evidence, second.problems)
    ours, theirs = (
        [x.params, x.weights, x.state.log_weights, dict(x.state.values), x.draws_by_date] for x in pair
    )
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0, equal_nan=True)  # as in a filter of no weight


@contextmanager
def watched_filters(stop_when=lambda calls: False, number=signal.SIGTERM):
    """Lists each call's own filters, returns and M, but for trial runs through a stretch.

    A signal comes in any call that `stop_when` picks.
    """
    calls, chunks, foresee = [], FilterTarget._chunks, FilterTarget.foresee

    def watched(target, p, owners, before, particles, days):
        calls.append((int((owners == target.ranks.rank).sum()), days, particles))
        if stop_when(calls):
            signal.raise_signal(number)
        return chunks(target, p, owners, before, particles, days)

    unwatched = patch.object(FilterTarget, "_chunks", chunks)(foresee)
    with patch.multiple(FilterTarget, _chunks=watched, foresee=unwatched):
        yield calls
