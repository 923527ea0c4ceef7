"""The posteriors of `sv` and `svlt` beside stochvol's, by effective draws for each CPU second."""

import json
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import torch

import torchsej as sej
from experiments.benchmarks import Rows

RSCRIPT = Path(__file__).parents[2] / ".venv-peers" / "stochvol" / "bin" / "Rscript"


@dataclass(frozen=True)
class Case:
    """Our model, stochvol's call for the same posterior, and the years of the S&P 500 to learn from.

    stochvol's prior is flat in the level `alpha / (1 - beta)`, and ours nearly so in `alpha`. The change of
    variable is a factor `1 - beta`, so our Beta prior has a second shape that is less by one.
    """

    model: str
    priors: dict[str, str]
    call: str
    years: tuple[str, str]


_SV = {"beta": "2 * Beta(19, 1.5) - 1"}, "svsample(y, draws = 40000, priorphi = c(19, 2.5)"
SVLT = Case(
    "svlt",
    {"beta": "2 * Beta(5, 0.5) - 1", "nu": "2 + Exponential(0.1)", "rho": "2 * Beta(4, 4) - 1"},
    "svtlsample(y, draws = 30000, priorphi = c(5, 1.5), priornu = 0.1, priorrho = c(4, 4), "
    "expert = list(correct_model_misspecification = TRUE)",
    ("2005", "2012"),
)
CASES = Case("sv", *_SV, ("2005", "2012")), Case("sv", *_SV, ("2013", "2018")), SVLT

# It keeps only the last day's state, which is its fastest setting.
_PROGRAM = """
set.seed(0)
y <- scan(file("stdin"), quiet = TRUE)
clock <- system.time(fit <- stochvol::CALL, burnin = 1000, priorsigma = 1, keeptime = "last", quiet = TRUE))
draws <- fit$para[[1]][, c(NAMES)]
cat(sprintf('["%s", %f, %f, [%s]]', packageVersion("stochvol"), clock[1] + clock[2],
            min(coda::effectiveSize(draws)), paste(colMeans(draws), collapse = ", ")))
"""


def measure(cases: tuple[Case, ...] = CASES) -> Rows:
    if not RSCRIPT.exists():
        raise SystemExit("stochvol is not installed: run `make peers`.")
    torch.set_num_threads(1)
    for case in cases:
        model = sej.get_model(case.model, priors={"mu": 0.0, "sigma": "HalfNormal(1)"} | case.priors)
        names, label = list(model.free_priors)[1:], f"`{case.model}`, {'-'.join(case.years)}"
        returns = sej.load_returns("sp500", start=case.years[0], end=case.years[1])
        returns = returns.replace(0.0, 1e-5)  # at a zero, stochvol would offset them all
        theirs = ", ".join(f'"{name}"' for name in ["mu", "phi", *names[1:]])
        program = _PROGRAM.replace("CALL", case.call).replace("NAMES", theirs)
        text = "\n".join(map(repr, returns.tolist()))
        version, seconds, size, means = json.loads(
            subprocess.check_output([RSCRIPT, "-e", program], input=text, text=True)
        )
        yield f"{label}, stochvol {version}", _figures(size, seconds, names, means[1:])

        sej.learn(model, returns.iloc[:70], draws=16, closing_check=False, seed=0)  # which compiles
        started = time.process_time()
        posterior = sej.learn(model, returns, seed=0)
        ours, effective = time.process_time() - started, 1 / float(posterior.weights.square().sum())
        figures = _figures(effective, ours, names, posterior.summary()["mean"][names].tolist())
        ratio = effective / ours / (size / seconds)
        yield f"{label}, resample-move", f"{figures}; **{ratio:.1f} times** stochvol's"


def _figures(size: float, seconds: float, names: list[str], means: list[float]) -> str:
    shown = ", ".join(
        f"{name} {x:.{4 if name == 'beta' else 3}g}" for name, x in zip(names, means, strict=True)
    )
    return f"{shown}; ESS {size:,.0f} in {seconds:.1f} s, {size / seconds:.3g} a second"
