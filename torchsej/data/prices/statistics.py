"""Summary statistics of a series of returns.

scipy.stats has them too, but takes twice as long to load as `inspect` takes to answer.
"""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Statistics:
    """Moments per period, NaN where the series is too short or constant. A normal has kurtosis 3."""

    mean: float
    sd: float
    skewness: float
    kurtosis: float
    jarque_bera: float
    jarque_bera_p: float


def summarize(values: np.ndarray) -> Statistics:
    """The sample mean and standard deviation, the standardised moments, and the test of normality."""
    centred = values - values.mean()
    spread = float(centred.std())
    varies = spread > 1e-12
    skewness, kurtosis = (float(((centred / spread) ** k).mean()) if varies else math.nan for k in (3, 4))
    statistic = len(values) / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4)
    # The statistic is chi-squared with two degrees of freedom, whose tail is exponential.
    p_value = math.exp(-statistic / 2)
    sd = float(values.std(ddof=1)) if len(values) > 1 else math.nan
    return Statistics(float(values.mean()), sd, skewness, kurtosis, statistic, p_value)
