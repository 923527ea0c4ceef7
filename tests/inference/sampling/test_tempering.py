import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsej.inference.sampling.weights import largest_step


def ess(log_weights):
    weights = (log_weights - log_weights.max()).exp()
    return float(weights.sum() ** 2 / weights.square().sum())


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.floats(0.5, 30), st.sampled_from([-1e6, 0.0, 1e6]), st.integers(0, 999))
def test_a_step_reaches_the_target_at_any_scale(magnitude, offset, seed):
    carried, pending = torch.randn(2, 200, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    carried, pending = carried / 4 + offset, pending * 10**magnitude + offset
    step = largest_step(carried, pending, 1.0, 100)
    assert ess(carried + step * pending) == pytest.approx(100, rel=1e-3)


def test_the_whole_step_is_taken_when_it_can_be():
    assert largest_step(torch.zeros(50), torch.linspace(0, 1e-20, 50), 0.3, 25) == 0.3


def test_zero_likelihoods_give_a_positive_step_that_removes_them():
    pending = torch.tensor([0.0, 1.0, *[-math.inf] * 8], dtype=torch.float64)
    step = largest_step(torch.zeros(10, dtype=torch.float64), pending, 1.0, 5)
    assert step > 0 and ess(step * pending) == pytest.approx(2)
