"""The posterior of `sv` by the default method beside stochvol's, by effective draws for each CPU second."""

import json
import subprocess
import time
from pathlib import Path

import torch

import torchsej as sej
from experiments.benchmarks import Rows

RSCRIPT = Path(__file__).parents[2] / ".venv-peers" / "stochvol" / "bin" / "Rscript"
WINDOWS = (("2005", "2012"), ("2013", "2018"))
PRIORS = {"mu": 0.0, "beta": "2 * Beta(19, 2.5) - 1", "sigma": "HalfNormal(1)"}

# It keeps only the last day's state, which is its fastest setting.
_PROGRAM = """
set.seed(0)
y <- scan(file("stdin"), quiet = TRUE)
clock <- system.time(fit <- stochvol::svsample(
  y, draws = 40000, burnin = 1000, priorphi = c(19, 2.5), priorsigma = 1, keeptime = "last", quiet = TRUE))
draws <- fit$para[[1]][, c("mu", "phi", "sigma")]
cat(sprintf('["%s", %f, %f, %f, %f]', packageVersion("stochvol"), clock[1] + clock[2],
            min(coda::effectiveSize(draws)), mean(draws[, "phi"]), mean(draws[, "sigma"])))
"""


def measure() -> Rows:
    if not RSCRIPT.exists():
        raise SystemExit("stochvol is not installed: run `make peers`.")
    torch.set_num_threads(1)
    model = sej.get_model("sv", priors=PRIORS)
    sej.learn(model, [0.01, -0.02, 0.03], draws=16, seed=0)  # which compiles
    for first, last in WINDOWS:
        returns = sej.load_returns("sp500", start=first, end=last).replace(
            0.0, 1e-5
        )  # else it offsets them all
        text = "\n".join(map(repr, returns.tolist()))
        printed = subprocess.check_output([RSCRIPT, "-e", _PROGRAM], input=text, text=True)
        version, seconds, size, beta, sigma = json.loads(printed)
        yield f"`sv`, {first}-{last}, stochvol {version}", _figures(size, seconds, beta, sigma)

        started = time.process_time()
        posterior = sej.learn(model, returns, seed=0)
        ours, means = time.process_time() - started, posterior.summary()["mean"]
        effective = 1 / float(posterior.weights.square().sum())
        ratio = f"; **{effective / ours / (size / seconds):.1f} times** stochvol's"
        yield (
            f"`sv`, {first}-{last}, resample-move",
            _figures(effective, ours, means.beta, means.sigma) + ratio,
        )


def _figures(size: float, seconds: float, beta: float, sigma: float) -> str:
    means = f"beta {beta:.4f}, sigma {sigma:.3f}"
    return f"{means}; ESS {size:,.0f} in {seconds:.1f} s, {size / seconds:.0f} a second"
