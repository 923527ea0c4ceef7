import torch

import torchsej as sej
from tests.own_models import LINEAR, Networked, linear_table


def test_training_on_does_not_change_a_finished_run():
    model = Networked(priors={name: LINEAR[name] for name in ("decay", "loading")})
    posterior = sej.learn(model, linear_table(8), draws=32, seed=0, closing_check=False)
    before = sej.predictions(posterior)
    with torch.no_grad():
        model.net[1].weight.mul_(5)
    assert sej.predictions(posterior).equals(before)
