"""A model that is changed between two calls of one filter gives the same on the kernel as in torch."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal

import torchsej as sej
from torchsej.filters.particle_filter import filtering_of

RETURNS, PARAMS = [0.3, -0.2, 0.5], {"sd": 1.0}
LEVEL = 0.0


def level():
    return LEVEL


class Changeable(sej.Model):
    deterministic, power = True, 1.0

    def __init__(self):
        super().__init__()
        self.scale, self.options, self.terms = 1.0, SimpleNamespace(by_name={"shift": 0.0}), [0.1]
        self.constant, self.array = torch.tensor(0.1), np.zeros(1)
        self.network = nn.Sequential(nn.Linear(1, 2), nn.LeakyReLU(0.1), nn.Linear(2, 1))
        self.network.requires_grad_(False)
        for weight in self.network.parameters():
            weight.fill_(-0.5)
        factor = 1.0

        def set_factor(value):
            nonlocal factor
            factor = value

        self.times, self.set_factor = lambda x: factor * x, set_factor

    def default_priors(self):
        return {"sd": Normal(1.0, 0.1)}

    def initial(self, p, noise):
        return sej.State()

    def observation(self, p, state):
        mean = (
            self.options.by_name["shift"] + sum(self.terms) + self.constant + float(self.array[0]) + level()
        )
        return Normal(
            mean + self.network(p.sd[..., None])[..., 0], self.times(self.scale * self.power * p.sd)
        )


def wider(model):
    model.network[0], model.network[2] = nn.Linear(1, 3), nn.Linear(3, 1)
    for weight in model.network.requires_grad_(False).parameters():
        weight.fill_(0.4)


CHANGES = {
    "an attribute": lambda model, _: setattr(model, "scale", 3),
    "a number for a tensor": lambda model, _: setattr(model, "scale", torch.tensor(2.0)),
    "a nested setting": lambda model, _: model.options.by_name.update(shift=1.0),
    "a list": lambda model, _: model.terms.append(0.5),
    "a tensor in place": lambda model, _: model.constant.data.fill_(1.0),
    "an array in place": lambda model, _: model.array.fill(1.0),
    "an activation": lambda model, _: model.network.__setitem__(1, nn.Tanh()),
    "a layer's setting": lambda model, _: setattr(model.network[1], "negative_slope", 0.5),
    "wider layers": lambda model, _: wider(model),
    "a closure": lambda model, _: model.set_factor(2.0),
    "a class attribute": lambda _, patch: patch.setattr(Changeable, "power", 2.0),
    "a method": lambda _, patch: patch.setattr(Changeable, "observation", lambda _, p, x: Normal(1.0, p.sd)),
    "a helper's global": lambda _, patch: patch.setattr(sys.modules[__name__], "LEVEL", 1.0),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_kernel_takes_the_change(change, monkeypatch):
    model = Changeable()
    pf = sej.ParticleFilter(model, engine="fused")
    before = float(pf(RETURNS, PARAMS).log_likelihood)
    CHANGES[change](model, monkeypatch)
    wanted = float(sej.ParticleFilter(model, engine="torch")(RETURNS, PARAMS).log_likelihood)
    assert float(pf(RETURNS, PARAMS).log_likelihood) == pytest.approx(wanted, abs=1e-5)
    assert abs(wanted - before) > 0.01


def test_new_weights_and_a_change_of_mode_need_no_new_trace():
    filtering = filtering_of(sej.ParticleFilter(model := Changeable()))
    given = filtering.bind(PARAMS), torch.tensor(RETURNS)
    first = filtering.traced(*given)
    model.network[0].weight.add_(1)
    model.network[2].bias = nn.Parameter(torch.ones(1))
    model.eval()
    filtering.traced(*given)
    model.train()
    assert filtering.for_series(given[1]).traced(*given) is first
    assert filtering_of(sej.ParticleFilter(model, 8)).traced(*given) is first
