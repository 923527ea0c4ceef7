import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.known import assert_mean
from torchsej.filters import resampling
from torchsej.filters.engines.cpu.driver import choose_ancestors


def fused(stratified):
    def resample(weights, count, generator):
        padded = np.pad(weights.float().numpy(), ((0, 0), (0, -count % 32)))
        ancestors = np.zeros((len(weights), count + 1), np.uint32)
        for row, key in enumerate(torch.randint(2**62, (len(weights),), generator=generator).tolist()):
            choose_ancestors(
                padded[row], float(padded[row].sum()), count, np.uint64(key), stratified, ancestors[row]
            )
        return torch.from_numpy(ancestors[:, :count].astype(np.int64))

    return resample


SCHEMES = {**resampling.SCHEMES, "fused systematic": fused(False), "fused stratified": fused(True)}


def offspring(scheme, weights, repeats, seed=0):
    ancestors = SCHEMES[scheme](weights.repeat(repeats, 1), len(weights), torch.Generator().manual_seed(seed))
    return torch.nn.functional.one_hot(ancestors, len(weights)).sum(1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_expected_offspring_are_proportional_to_weight(scheme):
    weights = torch.tensor([0.02, 0.0, 0.31, 0.07, 0.45, 0.15, 0.0])
    for counts, weight in zip(offspring(scheme, weights, 20_000).T, weights, strict=True):
        assert_mean(counts, 7 * weight)


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    st.lists(st.just(0.0) | st.floats(2.0**-60, 1, width=32), min_size=1, max_size=70).filter(any),
    st.integers(0, 99),
)
def test_a_particle_of_zero_weight_is_never_drawn(scheme, weights, seed):
    weights = torch.tensor(weights)
    counts = offspring(scheme, weights, 20, seed)
    assert (counts[:, weights == 0] == 0).all()
    if "systematic" in scheme:
        assert ((counts - len(weights) * weights / weights.sum()).abs() < 1 + 1e-4).all()


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
@pytest.mark.parametrize("draw", [0.0, 1 - 2**-53])
def test_weights_that_sum_to_less_than_one_survive_the_most_extreme_draws(scheme, draw, monkeypatch):
    weights = torch.tensor([[0.0, *[0.0999999] * 10, 0.0]])
    monkeypatch.setattr(
        resampling, "_uniforms", lambda _, count, __: torch.full((1, count), draw, dtype=torch.float64)
    )
    ancestors = resampling.SCHEMES[scheme](weights, 12, None)
    assert weights.sum() < 1 and ancestors.min() >= 1 and ancestors.max() <= 10
