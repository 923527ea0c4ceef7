import io

import pytest
import torch

import torchsej as sej
from torchsej.runs import compaction
from torchsej.runs.checkpoint import Checkpoint


def described(value):
    """Equal only for the same bits in the same layout."""
    if isinstance(value, torch.Tensor):
        strides = [step for step, size in zip(value.stride(), value.shape, strict=True) if size > 1]
        return value.dtype, value.shape, strides, value.numpy().tobytes()
    if isinstance(value, dict):
        return [(key, described(item)) for key, item in value.items()]
    return type(value)(map(described, value)) if isinstance(value, list | tuple) else repr(value)


@pytest.fixture(scope="module")
def saved():
    model, returns = sej.get_model("sv", priors={"mu": 0}), sej.load_returns("sp500", start="2007").iloc[:30]
    posterior = sej.learn(model, returns, draws=32, particles=16, max_particles=16, seed=0)
    return posterior._checkpoint.holding(posterior)


def test_a_checkpoint_comes_back_to_the_bit(saved):
    back = Checkpoint.from_bytes(saved.to_bytes())
    assert described(back.cache) == described(saved.cache)
    for key in ("params", "draws_by_date", "particles"):
        assert described(back.result[key]) == described(saved.result[key])
    torch.testing.assert_close(back.result["parameters"], saved.result["parameters"], rtol=0, atol=0)


def test_the_manuals_recipe_gives_the_draws_by_date(saved):
    result = torch.load(io.BytesIO(saved.to_bytes()), weights_only=True)["result"]
    beta = torch.cat([part["values"]["beta"][part["numbers"].long()] for part in result["parameter_draws"]])
    assert torch.equal(beta, saved.result["draws_by_date"]["beta"])


def test_the_posteriors_filters_are_not_stored_again_in_the_cache(saved):
    alone, beside = (compaction.compact_cache(saved.cache, x)["blocks"][4][0] for x in ({}, saved.result))
    assert alone - beside >= 2 * saved.result["particle_log_weights"].nbytes  # and as much for the one state


def test_any_tensors_come_back_from_the_cache(saved):
    odd = torch.tensor([[-0.0, torch.nan, torch.inf], [1e-45, 0.0, 2.0]])
    state = {"a": (odd.T, [torch.empty(0, 3), torch.tensor(7)]), "b": torch.tensor([True, False]), "c": None}
    cache = {"version": "any", "state": state}
    back = compaction.whole_cache(compaction.compact_cache(cache, saved.result), saved.result)
    assert described(back) == described(cache)


@pytest.mark.parametrize("mixer", [compaction._MIXER, 0 * compaction._MIXER], ids=["hashed", "all colliding"])
def test_draws_that_never_repeat_come_back_from_several_stretches(saved, mixer, monkeypatch):
    monkeypatch.setattr(compaction, "_MIXER", mixer)
    generator = torch.Generator().manual_seed(0)
    draws = {name: torch.rand(1100, 64, generator=generator) for name in saved.result["draws_by_date"]}
    back = compaction.whole_result(compaction.compact_result(saved.result | {"draws_by_date": draws}))
    assert described(back["draws_by_date"]) == described(draws)
