"""Option chains with known prices."""

import numpy as np
import pandas as pd
from scipy.special import ndtr


def black(forward, strike, sd, is_call):
    """Black's price at zero interest. `sd` is the volatility times the root of the maturity."""
    d = np.log(forward / strike) / sd + sd / 2
    return forward * ndtr(d) - strike * ndtr(d - sd) - np.where(is_call, 0, forward - strike)


def chain(spot=4000.0, volatility=0.3, days=67, moneyness=(0.8, 0.9, 1.0, 1.1, 1.2), date="2021-03-15"):
    """A call and a put at each strike, with a spread of 2%."""
    strikes = np.repeat(np.round(spot * np.array(moneyness), 2), 2)
    quotes = pd.DataFrame({"date": pd.Timestamp(date), "strike": strikes})
    quotes["expiry"] = quotes.date + pd.Timedelta(days=days)
    quotes["type"] = ["call", "put"] * len(moneyness)
    fair = black(spot, strikes, volatility * (days / 365) ** 0.5, quotes.type == "call")
    return quotes.assign(spot=float(spot), bid=0.99 * fair, ask=1.01 * fair)
