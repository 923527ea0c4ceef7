"""What recording the one-step forecasts adds to a run, in CPU time, at the default options.

The run is `learn` alone, with no start-up, TensorBoard or report, and with its kernel already compiled.
Recording is the forecasts and their CSV text, from the draws that a run keeps by date for pricing too. Its
cost is linear in the days and learning's is more, so a short series is the harder case.
"""

import time
import warnings

import torchsej as sej
from experiments.benchmarks import Rows

DAYS = 500
RUNS = {
    "se-m1": "resample-move",
    "svj": "resample-move",
    "garch": "resample-move",
    "merton-sv": "particle-learning",
}


def measure() -> Rows:
    returns = sej.load_returns("sp500", start="2003").iloc[:DAYS]
    warnings.simplefilter("ignore", sej.ConvergenceWarning)
    for name, method in RUNS.items():
        model = sej.get_model(name)
        sej.learn(model, returns.iloc[:5], method=method, seed=0, draws=16, closing_check=False)
        started = time.process_time()
        posterior = sej.learn(model, returns, method=method, seed=0)
        learned = time.process_time()
        sej.predictions(posterior).to_csv()
        recording, learning = time.process_time() - learned, learned - started
        yield (
            f"Forecasts of `{name}` by {method}, {DAYS} days",
            f"{recording:.2f} s of CPU time on {learning:.1f} s of learning: **{recording / learning:.1%}**",
        )
