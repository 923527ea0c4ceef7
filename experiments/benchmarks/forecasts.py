"""One-day forecasts of the Nasdaq out of sample, beside `arch`'s GJR-GARCH with skewed t errors.

`arch` is refitted before each year, and our models learn day by day under their default priors. Both see the
returns from 1999 up to the day before. A score is the mean log density of the returns of 2004-2018.
"""

import math

import numpy as np
import pandas as pd
from arch import __version__, arch_model

import torchsej as sej
from experiments.benchmarks import Rows

_FIRST_YEAR, _LAST_YEAR, _DRAWS = 2004, 2018, 100


def arch_forecasts(returns: pd.Series, first_year: int) -> pd.DataFrame:
    """A table like that of `predictions`, from `first_year` on. `arch` works in percent."""
    model, years = arch_model(100 * returns, p=1, o=1, q=1, dist="skewt"), []
    for year in range(first_year, returns.index[-1].year + 1):
        fit, law = model.fit(last_obs=f"{year}-01-01", disp="off"), model.distribution
        ahead = fit.forecast(start=f"{year - 1}-12-01", align="target", reindex=True).variance["h.1"]
        own, mean, shape = returns.loc[str(year)], fit.params["mu"] / 100, fit.params[["eta", "lambda"]]
        sd = np.sqrt(ahead.loc[str(year)]) / 100
        columns = {
            "return": own,
            "variance": sd**2,
            "volatility": sd * math.sqrt(252),
            "log_score": law.loglikelihood(shape.to_numpy(), own - mean, sd**2, individual=True),
            "pit": law.cdf(((own - mean) / sd).to_numpy(), shape.to_numpy()),
            "value_at_risk_01": -(mean + sd * law.ppf(0.01, shape.to_numpy())),
            "value_at_risk_05": -(mean + sd * law.ppf(0.05, shape.to_numpy())),
        }
        years.append(pd.DataFrame(columns))
    return pd.concat(years)


def measure() -> Rows:
    returns = sej.load_returns("nasdaq", end=str(_LAST_YEAR))
    tables = {(rival := f"arch {__version__}"): arch_forecasts(returns, _FIRST_YEAR)}
    for name in ("gjr", "svlt", "se-m1"):
        run = sej.learn(sej.get_model(name), returns, draws=_DRAWS, closing_check=False, seed=0)
        label = f"`{name}`" + ("" if run.converged else ", not converged")
        tables[label] = sej.predictions(run).loc[str(_FIRST_YEAR) :]
    evaluation = sej.evaluate(tables, start=_FIRST_YEAR)
    for label, row in evaluation.iterrows():
        gain = row.log_score - evaluation.log_score[rival]
        against = "" if label == rival else f", **{gain:+.4f}** (Diebold-Mariano {row.dm_log_score:+.1f})"
        yield (
            f"Nasdaq, {_FIRST_YEAR}-{_LAST_YEAR}, {label}",
            f"log score {row.log_score:.4f}{against}; 1% value at risk breached on {row.breach_rate_01:.2%}",
        )
