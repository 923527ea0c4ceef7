"""Summary statistics of a series of returns.

scipy.stats has them too, but takes twice as long to load as `inspect` takes to answer.
"""

import math
from typing import Any

from torchsej.data.prices.returns import Reading
from torchsej.dates import day


def summarize(reading: Reading) -> dict[str, Any]:
    """The span, the sum, the moments per period, Jarque and Bera's test of normality, and the extremes.

    A normal has kurtosis 3. A figure is NaN where the series is too short or constant.
    """
    dates, values = reading.dates, reading.returns
    centred = values - values.mean()
    spread = float(centred.std())
    varies = spread > 1e-12
    skewness, kurtosis = (float(((centred / spread) ** k).mean()) if varies else math.nan for k in (3, 4))
    statistic = len(values) / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4)
    return {
        "observations": len(values),
        "first_date": day(dates[0]),
        "last_date": day(dates[-1]),
        "periods_per_year": reading.periods_per_year,
        "sum": float(values.sum()),
        "mean": float(values.mean()),
        "sd": float(values.std(ddof=1)) if len(values) > 1 else math.nan,
        "skewness": skewness,
        "kurtosis": kurtosis,
        "jarque_bera": statistic,
        "jarque_bera_p": math.exp(-statistic / 2),  # the tail of a chi-squared with two degrees of freedom
        "minimum": float(values.min()),
        "minimum_date": day(dates[values.argmin()]),
        "maximum": float(values.max()),
        "maximum_date": day(dates[values.argmax()]),
    }
