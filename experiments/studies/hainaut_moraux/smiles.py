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
_LEVEL = "implied volatility"
_STRIKES, _MONTHS = (100, 105), (3, 6, 9, 12)


def smiles(work: Workspace) -> Iterator[Table | Plot]:
    params = printed_params(9)
    changes = {"base": {}, "no clustering": {"eta": 0.0}}
    changes["no switching"] = {name: 0.0 for name in params if name.startswith("q_")}
    paths = {"method": "monte-carlo", "paths": work.plan["paths"], "seed": work.plan["seed"]}
    for table, regime in ((13, 2), (14, 3)):
        cases = {label: (params | change, regime) for label, change in changes.items()}
        found = pd.DataFrame({label: x.stack() for label, x in _implied(cases, _STRIKES, _MONTHS).items()})
        base = found.pop("base")
        ours = found.sub(base, axis=0).assign(**{_LEVEL: base})
        simulated = _implied({_LEVEL: cases["base"]}, _STRIKES, _MONTHS, **paths)[_LEVEL].stack()
        rows = beside(
            read_printed(__file__, f"table-{table}", 2), ours=ours, simulated=simulated.to_frame(_LEVEL)
        )
        note = "In percent, by Fourier inversion and by simulation; then the change with eta, or Q, at zero."
        yield Table(f"table-{table}", f"Table {table}: implied volatility from regime {regime}", rows, note)

    strikes = range(95, 106)
    content = {"Regime 2, by months to expiry": _implied({"": (params, 2)}, strikes, (1, 3, 6, 12))[""]}
    panels = {"Six months, by regime": {str(regime): (params, regime) for regime in REGIMES}}
    for name in ("eta", "alpha", "rho_plus", "rho_minus"):
        values = (params[name] * factor for factor in (0.5, 1, 1.5))
        panels[f"Six months, regime 2, by {name}"] = {f"{x:.4g}": (params | {name: x}, 2) for x in values}
    for title, cases in panels.items():
        content[title] = pd.DataFrame({label: x[6] for label, x in _implied(cases, strikes, [6]).items()})
    yield Plot("figure-9", "Figure 9: implied volatility in percent, by strike", chart(content, 2))


def _implied(
    cases: Mapping[str, tuple[dict[str, float], int]],
    strikes: Sequence[int],
    months: Sequence[int],
    **method: Any,
) -> dict[str, pd.DataFrame]:
    """For each parameter set and regime, strikes by months, in percent. The intensity starts at theta."""
    params = pd.DataFrame([p for p, _ in cases.values()]).to_dict("list")
    state = {
        "regime": [regime for _, regime in cases.values()],
        "intensity": [p[f"theta_{regime}"] for p, regime in cases.values()],
    }
    years, levels = [m / 12 for m in months], list(strikes)
    calls = sej.price(
        sej.get_model("ssejd"),
        params,
        state,
        spot=_SPOT,
        strikes=levels,
        maturities=years,
        rate=_RATE,
        **method,
    )
    found = sej.implied_volatility(
        calls.price, spot=_SPOT, strike=levels, maturity=[[t] for t in years], rate=_RATE
    )
    return {
        label: pd.DataFrame(100 * x.T.numpy(), levels, list(months))
        for label, x in zip(cases, found, strict=True)
    }
