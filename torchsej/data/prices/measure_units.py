"""Work out how a measure of volatility is written, from its name and from the returns beside it.

Its level tells percent from decimals, and a year from a period. It cannot tell a volatility from a variance,
since 1.0 is a usual day's value for both in percent. That is left to the name, and checked by the returns.
"""

import math
import re
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from torchsej.data.table.names import words
from torchsej.messages import InputError

#: Each form's power of a volatility, and whether it is per year.
FORMS = {
    "variance of one period": (2, False),
    "yearly variance": (2, True),
    "volatility of one period": (1, False),
    "yearly volatility": (1, True),
}
#: The form that the models observe, in decimals.
USUAL = {"implied": "yearly volatility", "realised": "variance of one period"}
#: The factor by which a measure may differ from the returns' own volatility.
_LEEWAY = {"implied": 8.0, "realised": 4.0}
#: A realised volatility over that of the returns, which includes the night: its median, and its log's sd.
_RATIO, _RATIO_SD = 0.85, 0.25
_JUDGED = 60  # first values that set the units, so that no later date can change an earlier one
_ENOUGH = 20  # values and returns, to say that no unit fits
_DIGITS = 12  # that are kept, so that 17.24 / 100 is the same number as 0.1724
_NAMED = {
    1: re.compile(r"vol\d*\b|volatil|\b(sigma|sd|std\w*)\b"),
    2: re.compile(r"var\d*\b|varian|\b(sq|squared)\b"),
}
_CURE = 'Put "variance" or "volatility" in the name of its column or Series, whichever it holds.'


@dataclass(frozen=True)
class Units:
    """One of the `FORMS`, in percent or in decimals."""

    form: str
    percent: bool

    def __str__(self) -> str:
        return f"a {self.form} in {'percent' if self.percent else 'decimals'}"

    @property
    def power(self) -> int:
        return FORMS[self.form][0]

    def volatility(self, values: pd.Series, periods_per_year: float) -> pd.Series:
        """As that of one period, in decimals."""
        periods = periods_per_year if FORMS[self.form][1] else 1
        return values ** (1 / self.power) / (math.sqrt(periods) * (100 if self.percent else 1))

    def converted(self, name: str, values: pd.Series, periods_per_year: float) -> pd.Series:
        """In the `USUAL` form, and in decimals."""
        if self.form == USUAL[name]:
            values = values / (100**self.power if self.percent else 1)
        else:
            values = self.volatility(values, periods_per_year) ** 2
        return values.map(lambda x: float(f"{x:.{_DIGITS}g}"))


def units_of(
    name: str, known: pd.Series, returns: pd.Series, periods_per_year: float, form: str | None
) -> Units:
    """Those of the `known` values of "implied" or "realised". Their `form` is sought unless it is given."""
    first, sizes = known.iloc[:_JUDGED], returns.abs()
    moves = sizes.loc[: first.index[-1]].pipe(lambda x: x[x > 0]).iloc[-max(len(first), _ENOUGH) :]
    # The mean absolute return, unlike the sd, is not ruled by one crash. On its own date a crash does count.
    usual = (moves if len(moves) else sizes).mean() * math.sqrt(math.pi / 2)
    theirs = sizes.loc[first.index].clip(lower=max(usual, 1e-12))
    ratios = {
        units: float((units.volatility(first, periods_per_year) / theirs).median())
        for units in (Units(*x) for x in product(FORMS, (False, True)))
    }
    fitting = [units for units, ratio in ratios.items() if 1 / _LEEWAY[name] < ratio < _LEEWAY[name]]
    opening = f"The {name} series begins near {first.median():.3g}"
    if name == "realised" and form is None:
        said = [power for power, sign in _NAMED.items() if sign.search(" ".join(words(str(known.name))))]
        named = [units for units in ratios if [units.power] == said]
        found, rival = _likeliest(ratios, named if set(named) & set(fitting) else [], max(len(moves), 1))
        if rival is None and found in fitting and said != [found.power]:
            rival = _other_power(found, fitting, known, sizes)
        if rival in fitting:
            cure = _CURE if rival.power != found.power else "Give it as the variance of one period."
            raise InputError(f"{opening}. By the returns, it may be {rival} rather than {found}. {cure}")
    else:
        form = form or USUAL[name]
        found = Units(form, ratios[Units(form, False)] > 10)
    if min(len(first), len(moves)) >= _ENOUGH and found not in fitting:
        raise InputError(
            f"{opening}, which fits the returns neither in decimals nor in percent: as {found} it stands for "
            f"{ratios[found]:.3g} times their volatility."
        )
    return found


def _likeliest(ratios: dict[Units, float], named: list[Units], size: int) -> tuple[Units, Units | None]:
    """The best of the units that the name allows, and another if `size` returns leave it in doubt."""
    variance = _RATIO_SD**2 + 0.7 / size
    misfit = {units: math.log(ratio / _RATIO) ** 2 / (2 * variance) for units, ratio in ratios.items()}
    usual = [units for units in ratios if units.form == USUAL["realised"]]
    found = min(named or usual, key=misfit.__getitem__)
    rivals = sorted((x for x in named or ratios if ratios[x] != ratios[found]), key=misfit.__getitem__)
    # In log-likelihood. The usual form has the benefit of the doubt, but not against the next most usual.
    margins = {Units("yearly volatility", False): 1.5} if found in usual else dict.fromkeys(rivals, 4.5)
    return found, next((x for x in rivals if misfit[x] < misfit[found] + margins.get(x, -1.0)), None)


def _other_power(found: Units, fitting: list[Units], known: pd.Series, sizes: pd.Series) -> Units | None:
    """Units of the other power, if the returns' size clearly follows the measure as those would have it.

    The log size of a return rises one for one with the log volatility. The slope is estimated with the mean
    of the five earlier values as an instrument, since a day's own measure shares that day's noise.
    """
    level = np.log(known)
    table = pd.DataFrame({"y": np.log(sizes[sizes > 0]), "x": level, "z": level.rolling(5).mean().shift()})
    y, x, z = (table.dropna() - table.dropna().mean()).to_numpy().T
    if len(z) < _JUDGED or x @ z <= 0.2 * math.sqrt((x @ x) * (z @ z)):
        return None
    slope = (y @ z) / (x @ z)
    error = float(np.std(y - slope * x)) * math.sqrt(z @ z) / (x @ z)
    ours, other = (abs(slope - 1 / power) for power in (found.power, 3 - found.power))
    rivals = (units for units in fitting if units.power != found.power)
    return next(rivals, None) if ours > max(other, 4 * error) else None
