import json
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsej as sej
from experiments import run as experiments
from tests.known import sp500
from torchsej.cli.main import main
from torchsej.inference.methods.resample_move import ResampleMove

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = ["--start", "1987-09-01", "--end", "1987-11-30", "--draws", "48", "--max-particles", "128"]


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def events_of(folder):
    return EventAccumulator(
        str(folder / "tensorboard"), size_guidance={"scalars": 0, "histograms": 0}
    ).Reload()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "first"
    assert experiments.main([*SMALL, "--out", str(folder)]) == 0
    return folder


def test_the_folder_holds_what_learn_returns(run):
    config, summary, returns = (
        yaml.safe_load((run / "config.yaml").read_text()),
        summary_of(run),
        sp500("1987-09", "1987-11"),
    )
    posterior = sej.learn(
        sej.get_model("se-m1", priors=config["priors"]), returns, seed=0, draws=48, max_particles=128
    )
    assert (summary["format_version"], summary["model"], summary["last_date"]) == (3, "se-m1", "1987-11-30")
    assert (summary["observations"], summary["particle_steps"]) == (63, posterior.particle_steps)
    assert summary["log_evidence"] == posterior.log_evidence
    assert summary["parameters"] == posterior.summary().to_dict("index")
    for name in ("parameters", "states", "evidence"):
        table = pd.read_csv(run / f"{name}.csv", index_col="date", parse_dates=True)
        pd.testing.assert_frame_equal(
            table, getattr(posterior, name), check_index_type=False, check_freq=False
        )
    assert torch.equal(sej.load_run(run).params["nu"], posterior.params["nu"])


def test_the_saved_config_repeats_the_run_in_a_folder_of_its_own(run, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["learn", "--config", str(run / "config.yaml")]) == 0
    (again,) = Path("runs").iterdir()
    assert summary_of(again)["parameters"] == summary_of(run)["parameters"]
    printed = capsys.readouterr().out
    assert (
        "kappa1" in printed
        and str(again / "report.html") in printed
        and f"tensorboard --logdir {again}" in printed
    )


def test_tensorboard_has_the_run_by_observation(run):
    events, evidence = events_of(run), pd.read_csv(run / "evidence.csv")
    logged = events.Scalars("evidence/log_evidence")
    assert [event.step for event in logged] == list(range(1, 64))
    assert [event.value for event in logged] == pytest.approx(list(evidence.log_evidence), rel=1e-6)
    bands = {f"{name}/{key}" for name in ("kappa1", "volatility", "v2") for key in ("mean", "q05", "q95")}
    assert bands | {"sampler/ess", "sampler/particles"} <= set(events.Tags()["scalars"])
    assert events.Histograms("posterior/rho")[-1].step == 63
    assert b"kappa1/q95" in events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]


def test_a_run_never_overwrites_another(run, capsys):
    before = {path: path.read_bytes() for path in run.rglob("*.*")}
    assert main(["learn", "sp500", *SMALL, "--out", str(run)]) == 2
    assert "never overwrites" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in run.rglob("*.*")} == before


@pytest.mark.parametrize(
    ("options", "tag"),
    [
        (
            ["--model", "garch", "--method", "pmmh", "--warmup", "20", "--iterations", "20"],
            "trace_alpha/chain_8",
        ),
        (["--model", "merton", "--method", "particle-learning", "--draws", "256"], "sigma/q95"),
        (["--model", "ssejd", "--model-options", "{regimes: 2}", "--method", "pot"], "intensity/mean"),
    ],
)
def test_every_method_writes_the_same_folder_and_a_files_name_stays_text(options, tag, run, tmp_path):
    data, folder = tmp_path / "<img src=x>&.csv", tmp_path / "run"
    (100 * sp500("2008-08", "2008-12").cumsum().map(lambda x: 2.718**x)).to_csv(data, header=["close"])
    code = main(["learn", str(data), *options, "--seed", "0", "--out", str(folder)])
    assert code == (0 if summary_of(folder)["converged"] else 3)
    missing = set() if "particle-learning" in options else {"forecasts.csv"}
    assert {path.name for path in folder.iterdir()} == {path.name for path in run.iterdir()} - missing
    assert sej.load_run(folder).summary().to_dict("index") == summary_of(folder)["parameters"]
    assert list(summary_of(folder)) == list(summary_of(run))
    assert tag in events_of(folder).Tags()["scalars"]
    page = (folder / "report.html").read_text()
    assert "&lt;img src=x&gt;&amp;.csv" in page and "<img src=x>" not in page and "<svg" in page


def test_sigterm_is_no_success(tmp_path, monkeypatch):
    record = ResampleMove._record
    monkeypatch.setattr(
        ResampleMove, "_record", lambda *x, **y: signal.raise_signal(signal.SIGTERM) or record(*x, **y)
    )
    with pytest.raises(SystemExit, match="143"):
        main(["learn", "sp500", *SMALL, "--model", "sv", "--out", str(tmp_path)])


def test_a_flag_changes_one_prior_and_keeps_the_configs_others(tmp_path):
    assert (
        experiments.main(
            ["--end", "1980-01-04", "--priors", "{mu: 0}", "--priors.rho", "-0.5", "--out", str(tmp_path)]
        )
        == 0
    )
    priors = yaml.safe_load((tmp_path / "config.yaml").read_text())["priors"]
    assert (priors["mu"], priors["rho"]) == (0, -0.5) and priors["nu"].startswith("TruncatedNormal(0.8")


def test_an_interrupt_ends_quietly(tmp_path, monkeypatch, capsys):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(ResampleMove, "_record", interrupted)
    assert main(["learn", "sp500", *SMALL, "--model", "sv", "--out", str(tmp_path)]) == 130
    assert "Traceback" not in capsys.readouterr().err and not (tmp_path / "summary.json").exists()


@pytest.mark.parametrize(
    ("words", "config", "message"),
    [
        (["sp500", "--model", "se-m5"], None, "Unknown model 'se-m5'"),
        (["sp500", "--start", "2001", "--end", "2000"], None, "2001"),
        (["sp500", "--priors.rho", "3"], None, "rho = 3 is outside its support"),
        (["sp500", "--chains", "4"], None, "Unknown resample-move option 'chains'"),
        (["sp500", "--engine", "jax"], None, "Unknown engine"),
        (["sp500", "--seed", "x"], None, "seed"),
        (["missing.csv"], None, "missing.csv"),
        ([], None, "sp500"),
        ([], "data: sp500\npartciles: 64", "partciles"),
        ([], "data: sp500\npriors: {kapa1: 3}", "Did you mean 'kappa1'"),
        (["typed.csv"], "data: sp500", "typed.csv"),
        ([], "data: [", "config"),
    ],
)
def test_a_mistake_names_its_cause_and_leaves_no_folder(
    words, config, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    if config:
        Path("config.yaml").write_text(config)
    assert main(["learn", *words, *(["--config", "config.yaml"] if config else [])]) == 2
    assert message in capsys.readouterr().err and not Path("runs").exists()


@pytest.mark.parametrize("name", ["se-m1", "se-m2", "se-m3", "se-m4"])
def test_the_papers_configs_have_its_sample_and_priors(name):
    config = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())
    model = sej.get_model(config["model"], priors=config["priors"])
    assert model.name == name and list(config["priors"]) == list(model.priors)
    assert len(sej.load_returns(config["data"], start=config["start"], end=config["end"])) == 8324
    assert float(model.priors["nu"].log_prob(torch.tensor(1.0))) == pytest.approx(
        stats.truncnorm.logpdf(1, -0.4, 99, 0.8, 2)
    )


def test_heavy_libraries_load_only_when_they_are_used():
    script = """
import contextlib, sys, torchsej
from torchsej.cli.main import main
for command in ("learn", "filter", "simulate"):
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert "torch" not in sys.modules
[getattr(torchsej, name) for name in torchsej.__all__]
assert not {"lightning", "matplotlib", "numba"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0 and "--max-particles" in result.stdout, result.stderr
