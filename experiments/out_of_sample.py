"""One-step forecasts of the S&P 500 out of sample, beside arch's GJR-GARCH with skewed t errors.

`python -m experiments.out_of_sample [RUN...]` judges finished runs. Given none, it learns them into `--out`,
and keeps those that are already there. Every model has the default priors and the same pre-sample.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model

import torchsej as sej
from torchsej.cli.main import main as torchsej

BENCHMARK = "GJR-GARCH, skewed t"


def gjr_forecasts(returns: pd.Series, first_year: int) -> pd.DataFrame:
    """A table like that of `predictions`, refitted before each year to all the earlier returns."""
    years = []
    for year in range(first_year, returns.index[-1].year + 1):
        percent, known = 100 * returns[: str(year)], len(returns[: str(year - 1)])
        model = arch_model(percent, p=1, o=1, q=1, dist="skewt")
        fit = model.fit(last_obs=known, disp="off")
        variance = fit.forecast(horizon=1, start=known - 1).variance.to_numpy()[:-1, 0]
        law, shape, mu = model.distribution, fit.params.to_numpy()[-2:], fit.params["mu"]
        residuals, sd = percent.to_numpy()[known:] - mu, np.sqrt(variance)
        columns = {
            "variance": variance / 100**2,
            "volatility": sd * math.sqrt(252) / 100,
            "log_score": law.loglikelihood(shape, residuals, variance, individual=True) + math.log(100),
            "pit": law.cdf(residuals / sd, shape),
            "value_at_risk_01": -(mu + sd * law.ppf(0.01, shape)) / 100,
            "value_at_risk_05": -(mu + sd * law.ppf(0.05, shape)) / 100,
        }
        years.append(pd.DataFrame(columns, percent.index[known:]))
    return pd.concat(years).reindex(returns.index).assign(**{"return": returns})


def learned(model: str, options: argparse.Namespace) -> Path:
    """The model's run folder. It needs no closing check, which leaves the results by date as they are."""
    folder = Path(options.out, model)
    if not (folder / "summary.json").is_file():
        flags = {
            "model": model,
            "start": options.presample,
            "end": options.last_year,
            "draws": options.draws,
            "max-particles": options.max_particles,
            "closing-check": "false",
            "seed": options.seed,
            "out": folder,
        }
        learn = ["learn", "sp500", *(f"--{name}={value}" for name, value in flags.items())]
        if code := torchsej(["resume", str(folder)] if folder.is_dir() else learn):
            raise SystemExit(code)
    return folder


def markdown(evaluation: pd.DataFrame) -> str:
    lines = [
        "| Model | Log score | DM | QLIKE | DM | Breaches of 1% VaR | Kupiec p | Christoffersen p |",
        "| --- " * 8 + "|",
    ]
    for name, row in evaluation.iterrows():
        daily = evaluation.accuracy.loc[("next_day", name)]
        cells = [
            name if name == BENCHMARK else f"`{name}`",
            f"{row.log_score:.4f}",
            f"{row.dm_log_score:+.2f}",
            f"{daily.qlike:.4f}",
            f"{daily.dm_qlike:+.2f}",
            f"{row.breaches_01:.0f} ({row.breach_rate_01:.2%})",
            f"{row.kupiec_p_01:.3f}",
            f"{row.christoffersen_p_01:.3f}",
        ]
        lines.append(f"| {' | '.join(cell.replace('+nan', '') for cell in cells)} |")
    return "\n".join(lines)


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", help="Finished run folders, all from the same returns.")
    parser.add_argument("--models", nargs="+", default=["se-m1", "svj", "garch"])
    parser.add_argument("--presample", default="1996", help="Where learning starts.")
    parser.add_argument("--first-year", type=int, default=2000, help="The first that is judged.")
    parser.add_argument("--last-year", type=int, default=2018)
    parser.add_argument("--draws", type=int, default=128)
    parser.add_argument("--max-particles", type=int, default=512)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default="runs/out-of-sample")
    options = parser.parse_args(words)

    runs = [sej.load_run(path) for path in options.runs or (learned(x, options) for x in options.models)]
    tables = {BENCHMARK: gjr_forecasts(runs[0].returns, options.first_year)}
    tables |= {run.model.name: sej.predictions(run) for run in runs}
    evaluation = sej.evaluate(tables, start=options.first_year, end=options.last_year)
    print(
        f"\n{evaluation.observations.iloc[0]:,} forecasts, learned from {runs[0].returns.index[0]:%Y-%m-%d}"
    )
    print(f"\n{markdown(evaluation)}\n")
    for run in runs:
        print(f"{run.model.name}: {run.particle_steps:.2g} particle-steps.", *run.problems, *run.notes)


if __name__ == "__main__":
    main()
