"""The paper's parameter sets as our models take them, and transition probabilities from switching rates."""

from collections.abc import Mapping
from itertools import permutations, product
from typing import Any

import numpy as np
import torch
from scipy.linalg import logm

from experiments.studies.tables import read_printed

DT = 1 / 252
REGIMES = (1, 2, 3)


def printed_params(table: int) -> dict[str, float]:
    """Of Table 1, or 5 to 9, with the switching rates that belong to it."""
    params = _column(table)
    if table == 1:
        return params | _rates(read_printed(__file__, "table-2").to_numpy(), 1.0)
    if table in (5, 7):
        daily = [_column(5)[f"p_{i}{j}"] for i, j in product(REGIMES, REGIMES)]
        params |= _rates(np.reshape(daily, (3, 3)), DT)
    if table == 5:  # whose drifts are those of the log price
        params |= {f"mu_{i}": params[f"mu_{i}"] + params[f"sigma_{i}"] ** 2 / 2 for i in REGIMES}
    if table == 9:
        params |= _column(10)
    return {name: value for name, value in params.items() if not name.startswith("p_")}


def daily_transitions(params: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    """`p_ij` `[N]`, from `q_ij` `[N]`."""
    generator = torch.zeros(len(params["q_12"]), 3, 3, dtype=torch.float64)
    for i, j in permutations(REGIMES, 2):
        generator[:, i - 1, j - 1] = params[f"q_{i}{j}"]
    matrix = torch.matrix_exp((generator - generator.sum(2).diag_embed()) * DT)
    return {f"p_{i}{j}": matrix[:, i - 1, j - 1] for i, j in product(REGIMES, REGIMES)}


def _rates(transitions: np.ndarray, years: float) -> dict[str, float]:
    """A probability printed as zero gives a rate just under zero, which is taken as zero."""
    generator = np.real(logm(transitions)) / years
    return {f"q_{i}{j}": max(float(generator[i - 1, j - 1]), 0.0) for i, j in permutations(REGIMES, 2)}


def _column(table: int) -> dict[str, float]:
    return read_printed(__file__, f"table-{table}").iloc[:, 0].to_dict()
