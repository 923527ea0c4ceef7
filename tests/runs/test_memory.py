"""Working through N in chunks, and refusing what cannot fit."""

import re

import pytest
import torch

import torchsej as sej
from tests.known import SV_2007_PRIORS, sp500
from tests.runs.cases import PMMH, SHORT, SMALL, assert_same, contents, torchsej, watched_filters
from torchsej.filters.engines.periods import Periods
from torchsej.filters.filtering import Filtering
from torchsej.inference.execution import memory
from torchsej.inference.execution.likelihood import FilterTarget
from torchsej.inference.execution.ranks import Ranks
from torchsej.inference.methods.resample_move import ResampleMove
from torchsej.inference.options import method_options
from torchsej.inference.sampling.target import Estimator
from torchsej.observations.series import Observations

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
    target = FilterTarget(sej.get_model("sv", priors=SV_2007_PRIORS), "torch", CPU, Ranks())
    theta, returns = torch.full((6, 1), 0.2, dtype=torch.float64), sp500("2007-03", "2007-03")
    target.periods = Periods.of(target.model, torch.tensor(returns.to_numpy()))
    assert len(target.evaluate(theta, len(returns), Estimator(32), 0)[0].unique()) == 6


def particles_in(saved):
    if isinstance(saved, dict) and "_filters" in saved:
        block = saved["_filters"]["_state"][0]
        return len(block) * block.shape[2]
    parts = saved.values() if isinstance(saved, dict) else saved if isinstance(saved, list | tuple) else ()
    return sum(map(particles_in, parts))


@pytest.mark.parametrize("move", ["importance", "metropolis"])
def test_a_run_stops_with_the_size_before_its_filters_outgrow_the_memory(move, monkeypatch):
    """With so few particles the renewals and the final sample need many batches."""
    options = method_options(
        "resample-move", {"draws": 128, "particles": 1, "max_particles": 2, "move": move}
    )
    model, room = sej.get_model("sv", priors=SV_2007_PRIORS), 3e6
    monkeypatch.setattr(memory, "capacity", lambda _: room)
    memory.require_room(model, *ResampleMove.largest_batch(options), CPU, 1)
    learner = ResampleMove(model, options, 0, CPU, Ranks())
    with pytest.raises(ValueError, match=r"filters of up to 2 particles need about"):
        for _ in learner.run(Observations.of(sp500("2007-02", "2007-06"))):
            assert 0 < particles_in(learner.saved()) * (8 + memory._FILTER_BYTES) <= room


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
        (["--draws", "1e8"], 2 * 4e8 * 64),
        (["--method", "pmmh", "--particles", 10**8, "--chains", 1000], 1000 * 2 * 4e8),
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
