import torch
from torch import nn
from torch.distributions import Normal

import torchsej as sej
from tests.known import sp500


class Scaled(sej.Model):
    deterministic = True

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(0.01))

    def default_priors(self):
        return {"mu": Normal(0.0, 0.01)}

    def initial(self, p, noise):
        return sej.State()

    def observation(self, p, state):
        return Normal(p.mu, self.scale)


def test_training_on_does_not_change_a_finished_run():
    posterior = sej.learn(
        model := Scaled(), sp500("2007-01", "2007-01"), draws=32, seed=0, closing_check=False
    )
    before = sej.predictions(posterior)
    with torch.no_grad():
        model.scale.mul_(5)
    assert sej.predictions(posterior).equals(before)
