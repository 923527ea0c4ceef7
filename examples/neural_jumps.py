"""A small network drives the chance of a jump from the VIX, and is trained under Lightning.

    python -m examples.neural_jumps

The model is SV with jumps, on the S&P 500. It is fitted to 2014-2016 with the network and without it, and
both fits are scored on 2017-2018.
"""

import math

import lightning
import pandas as pd
import torch
from torch import nn
from torch.distributions import Categorical, MixtureSameFamily, Normal

import torchsej as sej

TRAINING, TESTING, WINDOW = slice("2014", "2016"), slice("2017", "2018"), 63


class Jumps(sej.Model):
    """Every parameter is a torch weight, on a scale where one learning rate suits them all."""

    covariates = ("vix", "vix_change")

    def __init__(self, network):
        super().__init__()
        self.log_variance = nn.Parameter(torch.tensor([-10.0, 2.0, -1.2]))  # level, logit phi, log sigma
        self.jump = nn.Parameter(torch.tensor([-3.0, -0.5, 0.0]))  # log odds; mean and log sd, in percent
        self.drift = nn.Parameter(torch.zeros(()))  # in tenths of a percent
        self.network = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1)) if network else None

    def initial_law(self, p):
        level, phi, sigma = self.log_variance
        return {"h": Normal(level, sigma.exp() / (1 - phi.sigmoid() ** 2).sqrt())}

    def transition_law(self, p, state):
        level, phi, sigma = self.log_variance
        return {"h": Normal(level + phi.sigmoid() * (state.h - level), sigma.exp())}

    def observation(self, p, state):
        log_odds, mean, log_sd = self.jump
        if self.network is not None:
            log_odds = log_odds + self.network(torch.cat([p.vix, p.vix_change], 1))
        jumped = state.h.new_tensor([0.0, 1.0])  # the last dimension: a day without a jump, and one with
        variance = state.h.exp()[..., None] + jumped * (log_sd.exp() / 100) ** 2
        days = Normal(self.drift / 1000 + jumped * mean / 100, variance.sqrt())
        return MixtureSameFamily(Categorical(logits=jumped * log_odds[..., None]), days)


class Fit(lightning.LightningModule):
    def __init__(self, model):
        super().__init__()
        self.filter = sej.ParticleFilter(model, particles=256)

    def training_step(self, windows):
        return -self.filter(windows).log_likelihood.mean()

    def configure_optimizers(self):
        optimiser = torch.optim.Adam(self.parameters(), lr=0.08)
        return [optimiser], [torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.trainer.max_epochs)]


def load_table():
    """Each return with what was known at the close before it."""
    change = sej.load_returns("vix")  # of the logarithm
    known = pd.DataFrame({"vix": change.cumsum(), "vix_change": change}).shift(1)
    known = (known - known[TRAINING].mean()) / known[TRAINING].std()
    return sej.load_returns("sp500", start="2014").to_frame("return").join(known).dropna()


def train(table, network, epochs):
    """On one batch of short windows, which the kernel spreads over its threads."""
    lightning.seed_everything(0, verbose=False)
    model, values = Jumps(network), torch.tensor(table.to_numpy())
    trainer = lightning.Trainer(
        max_epochs=epochs, devices=1, logger=False, enable_checkpointing=False, enable_model_summary=False
    )
    trainer.fit(Fit(model), torch.utils.data.DataLoader([list(values.split(WINDOW))], batch_size=None))
    return model


@torch.no_grad()
def log_scores(model, table, particles):
    """The log density of each return given the earlier ones."""
    return sej.ParticleFilter(model, particles)(table, seed=0).to_frame().log_likelihood_increment


def main(epochs=100, particles=16_384):
    table = load_table()
    models = {name: train(table[TRAINING], name == "network", epochs) for name in ("constant", "network")}
    scores = pd.DataFrame({name: log_scores(model, table, particles) for name, model in models.items()})
    for label, period in (("In sample", TRAINING), ("Out of sample", TESTING)):
        days = scores[period]
        gain = days.network - days.constant
        error = gain.std() * math.sqrt(len(days))
        print(
            f"{label}, {len(days)} days: log score {days.constant.sum():.1f} without the network and "
            f"{days.network.sum():.1f} with it, a gain of {gain.sum():.1f} +- {error:.1f}"
        )
    return models, scores


if __name__ == "__main__":
    main()
