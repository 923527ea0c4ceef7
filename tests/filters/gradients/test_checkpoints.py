"""Gradients of long series in bounded memory: checkpoints and truncation."""

import numpy as np
import pytest
import torch

import torchsej as sej
from tests.filters.gradients.test_gradients import gradients_of, leaves, point_of, scores
from tests.known import SV_2007, sp500
from tests.own_models import LINEAR, Linear, Networked, linear_table


@pytest.mark.parametrize("name", ["svj", "ssejd"])
def test_checkpoints_change_neither_values_nor_gradients(name):
    (model, point), found = point_of(name), []
    for checkpoint in (0, 4):
        p = leaves(point, 2)
        result = sej.ParticleFilter(model, 32, checkpoint=checkpoint).double()(
            [sp500("1987-10-12", "1987-10-23"), sp500("1987-10-15", "1987-10-21")], p, seed=0
        )
        total = result.log_likelihood + result.means["jump"].nansum(1)
        found.append([result.increments, result.ess, gradients_of(total, p)])
    torch.testing.assert_close(*found)


def test_checkpoints_repeat_a_networks_dropout():
    model, table, found = Networked(dropout=0.5), linear_table(10), []
    for checkpoint in (0, 3):
        value = sej.ParticleFilter(model, 16, checkpoint=checkpoint)(table, seed=0).log_likelihood
        found.append(torch.autograd.grad(value, list(model.parameters())))
    torch.testing.assert_close(*found)


def test_checkpoints_follow_a_tensor_attribute_and_refuse_one_that_they_cannot_see():
    class Shifted(Linear):
        def observation(self, p, state):
            return super().observation(p, state.replace(x=state.x + self.shift()))

    model, table, leaf = Shifted(), linear_table(6), torch.zeros(2, requires_grad=True)
    model.shift, found = lambda: 2 * leaf, []
    with pytest.raises(ValueError, match="Make it an attribute, or pass checkpoint=0"):
        sej.ParticleFilter(model, 16, "torch", checkpoint=2)(table, leaves(LINEAR, 1), seed=0)
    with pytest.warns(UserWarning, match="needs a gradient"):
        value = sej.ParticleFilter(model, 16)(table, leaves(LINEAR, 1), seed=0).log_likelihood
    assert torch.autograd.grad(value, leaf)[0].all()
    for checkpoint in (0, 2):
        model.offset, model.shift = 2 * leaf, lambda: model.offset
        value = sej.ParticleFilter(model, 16, "torch", checkpoint=checkpoint)(
            table, LINEAR, seed=0
        ).log_likelihood
        found.append(torch.autograd.grad(value, leaf))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("checkpoint", [0, 4])
@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_truncation_is_detaching_the_state_between_pieces(checkpoint, engine):
    model, returns = sej.get_model("sv"), sp500("2007-02-10", "2007-03-07").to_numpy()
    pf, p, state = sej.ParticleFilter(model, 32, engine), leaves(SV_2007, 2), None
    for piece in np.split(returns, [6, 12]):
        result = pf(piece, p, seed=0, state=state)
        result.log_likelihood.sum().backward()
        state = result.state.detach()
    truncated = scores(model, returns, SV_2007, 2, 32, engine=engine, truncate=6, checkpoint=checkpoint)
    torch.testing.assert_close(truncated, {name: x.grad for name, x in p.items()}, rtol=1e-3, atol=1e-3)
    assert not torch.allclose(truncated["beta"], scores(model, returns, SV_2007, 2, 32)["beta"], rtol=0.01)
