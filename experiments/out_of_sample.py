"""One-step forecasts of the S&P 500 out of sample, beside a GJR-GARCH that is given the same series.

`python -m experiments.out_of_sample [RUN...]` judges finished runs. Given none, it learns them into `--out`,
and keeps those that are already there. Every model has the default priors and the same pre-sample.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

import torchsej as sej
from experiments.gjr_rival import gjr_forecasts
from torchsej.cli.main import main as torchsej

BENCHMARK = "GJR-GARCH, skewed t"
MODELS = ("gjr", "svlt", "se-m1", "svlt+implied", "se-m1+implied", "svlt+realised", "svlt+implied+realised")
_INPUTS = {"implied": "VIX", "realised": "range"}


def learned(model: str, options: argparse.Namespace) -> Path:
    """The model's run folder. It needs no closing check, which leaves the results by date as they are."""
    folder, sources = Path(options.out, model), {"implied": options.vix, "realised": "range"}
    if not (folder / "summary.json").is_file():
        flags = {name: sources[name] for name in model.split("+")[1:]} | {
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
        if (code := torchsej(["resume", str(folder)] if folder.is_dir() else learn)) not in (0, 3):
            raise SystemExit(code)
    return folder


def rows(runs: Sequence[sej.Posterior], first_year: int, last_year: int) -> Iterator[str]:
    """Those of some runs that saw the same series, after that of their rival."""
    measures, data = runs[0].model.measures, pd.DataFrame(runs[0].returns)
    variances = data[list(measures)].apply(lambda x: x**2 / 252 if x.name == "implied" else x)
    tables = {BENCHMARK: gjr_forecasts(data["return"], first_year, variances)}
    tables |= {f"`{run.model.name.split('+')[0]}`": sej.predictions(run) for run in runs}
    judged = {name: table[str(first_year) :] for name, table in tables.items()}
    evaluation = sej.evaluate(judged, start=first_year, end=last_year)
    for name, row in evaluation.iterrows():
        daily = evaluation.accuracy.loc[("next_day", name)]
        cells = [
            ", ".join(_INPUTS[x] for x in measures) or "none",
            name,
            f"{row.log_score:.4f}",
            f"{row.dm_log_score:+.2f}",
            f"{daily.qlike:.4f}",
            f"{daily.dm_qlike:+.2f}",
            f"{row.breaches_01:.0f} ({row.breach_rate_01:.2%})",
            *(f"{p:.3f}" for p in (row.kupiec_p_01, row.christoffersen_p_01, row.uniformity_p)),
        ]
        yield f"| {' | '.join(cell.replace('+nan', '') for cell in cells)} |"


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", help="Finished run folders, all from the same returns.")
    parser.add_argument("--models", nargs="+", default=MODELS, help="With +implied or +realised, if any.")
    parser.add_argument("--vix", help="A file of the VIX. Without it, the models that need it are left out.")
    parser.add_argument("--presample", default="1990", help="Where learning starts.")
    parser.add_argument("--first-year", type=int, default=2000, help="The first that is judged.")
    parser.add_argument("--last-year", type=int, default=2018)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--max-particles", type=int, default=2048)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default="runs/out-of-sample")
    options = parser.parse_args(words)

    models = [model for model in options.models if options.vix or "+implied" not in model]
    runs = [sej.load_run(path) for path in options.runs or (learned(x, options) for x in models)]
    print(f"\nLearned from {runs[0].returns.index[0]:%Y-%m-%d}\n")
    header = "Further series | Model | Log score | DM | QLIKE | DM | Breaches of 1% VaR | Kupiec p"
    print(f"| {header} | Christoffersen p | Uniformity p |\n{'| --- ' * 10}|")
    for measures in dict.fromkeys(run.model.measures for run in runs):
        alike = [run for run in runs if run.model.measures == measures]
        print(*rows(alike, options.first_year, options.last_year), sep="\n")
    print()
    for run in runs:
        print(f"{run.model.name}: {run.particle_steps:.2g} particle-steps.", *run.problems, *run.notes)


if __name__ == "__main__":
    main()
