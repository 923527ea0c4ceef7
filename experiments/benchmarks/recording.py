"""What recording the one-step forecasts adds to a run, in CPU time, at the default options.

The run is `learn` alone, with no start-up, TensorBoard or report, and with its kernel already compiled.
Recording is the forecasts and their CSV text, from the draws that a run keeps by date for pricing too. Its
cost is linear in the days and learning's is more, so a short series is the harder case.
"""

import argparse
import time
import warnings
from collections.abc import Sequence

import torchsej as sej

RUNS = {
    "se-m1": "resample-move",
    "svj": "resample-move",
    "sv": "resample-move",
    "garch": "resample-move",
    "merton-sv": "particle-learning",
}


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(RUNS), choices=list(RUNS))
    parser.add_argument("--days", type=int, default=500, help="Of the S&P 500, from 2003.")
    options = parser.parse_args(words)
    returns = sej.load_returns("sp500", start="2003").iloc[: options.days]
    warnings.simplefilter("ignore", sej.ConvergenceWarning)
    for name in options.models:
        model, method = sej.get_model(name), RUNS[name]
        sej.learn(model, returns.iloc[:5], method=method, seed=0, draws=16, closing_check=False)
        started = time.process_time()
        posterior = sej.learn(model, returns, method=method, seed=0)
        learned = time.process_time()
        sej.predictions(posterior).to_csv()
        recording, learning = time.process_time() - learned, learned - started
        print(
            f"{name:<10} {method:<18} learning {learning:6.1f} s, recording {recording:5.2f} s "
            f"({1000 * recording / len(returns):.2f} ms a date): {recording / learning:.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
