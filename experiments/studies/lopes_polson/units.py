"""The paper's parameters are for returns in percent, and ours for decimal returns."""

import math
from collections.abc import Mapping
from typing import Any

from experiments.studies.tables import read_printed

SERIES = {"sp500": "S&P 500", "ndx": "Nasdaq-100", "xlf": "XLF"}
_SHIFT = math.log(1e4)  # of the log-variance


def to_percent(p: Mapping[str, Any]) -> dict[str, Any]:
    """Numbers or draws of `sv`, `svj` or `garch`, under the paper's names."""
    if "omega" in p:
        found = {"alpha_v": 1e4 * p["omega"], "beta_v": p["beta"], "gamma_v": p["alpha"]}
        return found | {"sum": sum(found.values())}
    found = {
        "alpha_v": p["alpha"] + (1 - p["beta"]) * _SHIFT,
        "beta_v": p["beta"],
        "sigma_v^2": p["sigma"] ** 2,
    }
    if "jump_prob" in p:
        found |= {
            "lambda": p["jump_prob"],
            "mu_z": 100 * p["jump_mean"],
            "sigma_z^2": 1e4 * p["jump_sd"] ** 2,
        }
    return found


def printed_params(series: str, model: str) -> dict[str, float]:
    """The estimates of Tables 1 to 3, as our models take them."""
    if model == "garch":
        p = read_printed(__file__, "table-3").loc[series]
        return {"mu": 0.0, "omega": p.alpha_v / 1e4, "alpha": p.gamma_v, "beta": p.beta_v}
    p = read_printed(__file__, "table-1" if model == "sv" else "table-2", 2)["mean"][series]
    params = {"mu": 0.0, "alpha": p.alpha_v - (1 - p.beta_v) * _SHIFT, "beta": p.beta_v}
    params["sigma"] = math.sqrt(p["sigma_v^2"])
    if model == "svj":
        params |= {
            "jump_prob": p["lambda"],
            "jump_mean": p.mu_z / 100,
            "jump_sd": p["sigma_z^2"] ** 0.5 / 100,
        }
    return params
