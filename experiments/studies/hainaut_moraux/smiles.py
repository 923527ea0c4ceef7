"""Tables 13 and 14, and Figure 9: implied volatilities of calls, at the parameters of Tables 9 and 10."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

import torchsej as sej
from experiments.studies.figures import Plot, chart
from experiments.studies.hainaut_moraux.points import REGIMES, printed_params
from experiments.studies.tables import Table, beside, read_printed
from experiments.studies.workspace import Workspace

_SPOT, _RATE = 100.0, 0.01
_STRIKES, _MONTHS = (100, 105), (3, 6, 9, 12)


def smiles(work: Workspace) -> Iterator[Table | Plot]:
    params = printed_params(9)
    without = {"no clustering": {"eta": 0.0}, "no switching": {x: 0.0 for x in params if x.startswith("q_")}}
    for table, regime in ((13, 2), (14, 3)):
        base = implied(params, regime, _STRIKES, _MONTHS).stack()
        ours = {"implied volatility": base}
        for label, change in without.items():
            ours[label] = implied(params | change, regime, _STRIKES, _MONTHS).stack() - base
        paths = {"method": "monte-carlo", "paths": work.plan["paths"], "seed": work.plan["seed"]}
        simulated = implied(params, regime, _STRIKES, _MONTHS, **paths).stack().to_frame("implied volatility")
        rows = beside(
            read_printed(__file__, f"table-{table}", 2), ours=pd.DataFrame(ours), simulated=simulated
        )
        note = "In percent, by Fourier inversion and by simulation; then the change with eta, or Q, at zero."
        yield Table(f"table-{table}", f"Table {table}: implied volatility from regime {regime}", rows, note)

    strikes = range(95, 106)

    def smile(regime: int = 2, **factors: float) -> pd.Series:
        return implied(
            params | {x: params[x] * factor for x, factor in factors.items()}, regime, strikes, [6]
        )[6]

    content: dict[str, pd.DataFrame | dict[str, pd.Series]] = {
        "Regime 2, by months to expiry": implied(params, 2, strikes, (1, 3, 6, 12)),
        "Six months, by regime": {str(regime): smile(regime) for regime in REGIMES},
    }
    for name in ("eta", "alpha", "rho_plus", "rho_minus"):
        curves = {f"{params[name] * factor:.3g}": smile(2, **{name: factor}) for factor in (0.5, 1, 1.5)}
        content[f"Six months, regime 2, by {name}"] = curves
    yield Plot("figure-9", "Figure 9: implied volatility in percent, by strike", chart(content, 2))


def implied(
    params: Mapping[str, float], regime: int, strikes: Sequence[int], months: Sequence[int], **method: Any
) -> pd.DataFrame:
    """In percent, strikes by months, with the intensity at the regime's theta."""
    state, years = {"regime": regime, "intensity": params[f"theta_{regime}"]}, [m / 12 for m in months]
    calls = sej.price(
        sej.get_model("ssejd"),
        params,
        state,
        spot=_SPOT,
        strikes=list(strikes),
        maturities=years,
        rate=_RATE,
        **method,
    )
    volatility = sej.implied_volatility(
        calls.price[0], spot=_SPOT, strike=list(strikes), maturity=[[t] for t in years], rate=_RATE
    )
    return pd.DataFrame(100 * volatility.T.numpy(), list(strikes), list(months))
