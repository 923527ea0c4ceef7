"""Working through N in chunks, and refusing what cannot fit."""

import re
import warnings
from unittest.mock import patch

import pytest
import torch

import torchsej as sej
from tests.known import SV_2007_PRIORS, sp500
from tests.runs.cases import PMMH, SHORT, SMALL, assert_same, contents, torchsej, watched_filters
from torchsej.filters.filtering import Filtering
from torchsej.inference.execution import memory
from torchsej.inference.execution.likelihood import Target
from torchsej.inference.execution.shard import Shard
from torchsej.inference.sampling import final_sample as closing_check

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    "method", [SMALL, pytest.param(PMMH, marks=pytest.mark.slow)], ids=["resample-move", "pmmh"]
)
def test_chunks_keep_to_their_size_and_change_nothing(method, learned, tmp_path, monkeypatch):
    whole, sizes, advance = learned(*SHORT, *method), [], Filtering.advance

    def noted(pf, p, *rest, **options):
        if "keys" in options:
            sizes.append((len(options["keys"]), options["particles"]))
        return advance(pf, p, *rest, **options)

    monkeypatch.setattr(memory, "_CPU_CHUNK", 900)
    monkeypatch.setattr(Filtering, "advance", noted)
    with watched_filters() as asked:
        assert torchsej("learn", *SHORT, *method, "--out", tmp_path) == 0
    assert len(sizes) > len(asked) and all(rows * particles <= 900 or rows == 1 for rows, particles in sizes)
    assert_same(tmp_path, whole)


def test_chunks_on_the_torch_engine_do_not_share_their_random_numbers(monkeypatch):
    monkeypatch.setattr(memory, "_CPU_CHUNK", 64)
    target = Target(sej.get_model("sv", priors=SV_2007_PRIORS), "torch", CPU)
    theta, returns = torch.full((6, 1), 0.2, dtype=torch.float64), sp500("2007-03", "2007-03")
    assert len(target.evaluate(theta, torch.tensor(returns.to_numpy()), 32, 0).log_target().unique()) == 6


def test_the_filters_held_stay_within_the_populations_that_the_refusal_counts(monkeypatch):
    """With so few particles the closing check needs many batches, which it has to thin."""
    model, returns = sej.get_model("sv", priors=SV_2007_PRIORS), sp500("2007-02", "2007-06")
    options = {"seed": 0, "draws": 128, "particles": 1, "max_particles": 2}
    held, run = [], Shard.run

    def counted(shard, *arguments):
        result = run(shard, *arguments)
        held.append(sum(len(numbers) for numbers, _ in shard.blocks()))
        return result

    def check():
        held.clear()
        with patch.object(Shard, "run", counted), warnings.catch_warnings(action="ignore"):
            return sej.learn(model, returns, **options).diagnostics["closing_check"], max(held)

    (kept, most), _ = check(), monkeypatch.setattr(closing_check, "_HELD_PARTICLES", 0)
    thinned, fewer = check()
    assert fewer <= memory._POPULATIONS * 128 < most
    assert thinned["log_evidence"] == pytest.approx(kept["log_evidence"], abs=1e-9)
    assert thinned["ess"] == pytest.approx(kept["ess"], rel=0.15)


def test_the_papers_size_fits_in_16_gb_but_not_in_4(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda _: 16e9)
    memory.require_room(sej.get_model("se-m1"), 4096, 16384, CPU, 1)
    monkeypatch.setattr(memory, "capacity", lambda _: 4e9)
    with pytest.raises(ValueError, match=r"4,096 filters of up to 16,384 particles need about 7\.3 GB"):
        memory.require_room(sej.get_model("se-m1"), 4096, 16384, CPU, 1)


@pytest.mark.parametrize(
    ("words", "least"),
    [
        (["--draws", 10**6, "--particles", 10**7], 2 * 4e13),
        (["--method", "pmmh", "--particles", 10**12], 8 * 2 * 4e12),
    ],
)
def test_a_request_that_cannot_fit_is_refused_at_once_with_its_size(words, least, tmp_path, capsys):
    with watched_filters() as calls:
        assert torchsej("learn", *SHORT, "--model", "sv", *words, "--out", tmp_path / "run") == 2
    size = re.search(r"need about ([\d,.]+) GB on cpu, which has", capsys.readouterr().err)
    assert float(size[1].replace(",", "")) * 1e9 > least  # a float32 state and weight for each particle
    assert not calls and not (tmp_path / "run").exists()


def test_a_run_is_not_updated_on_a_machine_that_is_too_small_for_it(run, monkeypatch, capsys):
    before = contents(run)
    monkeypatch.setattr(memory, "capacity", lambda _: 1e5)
    assert torchsej("update", run, "sp500", "--end", "2007-04") == 2
    assert "need about" in capsys.readouterr().err and contents(run) == before
