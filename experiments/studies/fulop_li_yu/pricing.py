"""Table 4 and Figure 7: implied volatilities with learning and without, at zero risk premia."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import torch

import torchsej as sej
from experiments.studies.figures import Plot, chart
from experiments.studies.tables import Table, beside, frame, means, read_printed
from experiments.studies.workspace import Workspace

MODELS = ("se-m1", "se-m3")
_STRIKES, _DAYS, _RATE = (0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15), (7, 30, 90, 250), 0.04
_YEARS = [days / 365 for days in _DAYS]
_RESOLVED = 1e-8  # of the spot: a smaller time value is within five times the error of its price


def pricing(work: Workspace) -> Iterator[Table | Plot]:
    ratios, shares, curves, at_table_a3 = {}, {}, {}, {}
    for name, run in work.runs(MODELS).items():
        dates = run.returns.index
        rows = np.flatnonzero(dates >= pd.Timestamp(work.plan["pricing_from"]))[:: work.plan["pricing_every"]]
        if not len(rows):
            raise ValueError(f"pricing_from is after the last date of {name}, {dates[-1]:%Y-%m-%d}.")
        learned = implied_volatilities(_with_learning(run, rows, work.plan["pricing_draws"]))
        fixed = implied_volatilities(_without_learning(run, means(run), rows, work.plan["particles"]))
        if name == "se-m1":
            printed = read_printed(__file__, "table-a3")["mean"][list(run.params)].to_dict()
            theirs = implied_volatilities(_without_learning(run, printed, rows, work.plan["particles"]))
            at_table_a3 = {(name, x): _mean(learned / theirs, k)[0] for k, x in enumerate(_STRIKES)}
        for k, strike in enumerate(_STRIKES):
            ratios[name, strike], shares[name, strike] = _mean(learned / fixed, k)
            if k % 3 == 0:
                curves[strike, name] = {
                    label: pd.Series(x[:, 0, k], dates[rows])
                    for label, x in (("learning", learned), ("no learning", fixed))
                }
    if not ratios:
        return
    note = (
        f"The mean ratio of Case I to Case III, on one date in {work.plan['pricing_every']}. It counts if "
        f"both time values are over {_RESOLVED:g} of the spot, and a cell is empty unless half of them do. "
        "The last version has the paper's Table A3 as Case III."
    )
    table = beside(read_printed(__file__, "table-4", 2), ours=frame(ratios), over_A3=frame(at_table_a3))
    yield Table("table-4", "Table 4: learning and implied volatility", table, note)
    yield Table(
        "table-4-dates", "The share of dates that count", frame(shares).rename_axis(["model", "strike"])
    )
    figure = chart(
        {f"{name.upper()}, K/S = {k:g}": curves[k, name] for k, name in sorted(curves)}, len(curves) // 3
    )
    for line in (line for panel in figure.axes for line in panel.lines):
        line.set(marker=".", markersize=3)
    note = "A line breaks where the time value is too small to have an implied volatility."
    yield Plot("figure-7", "Figure 7: the implied volatility of seven-day calls", figure, note)


def implied_volatilities(calls: torch.Tensor) -> torch.Tensor:
    """From prices `[dates, maturities, strikes]`; NaN where the time value is lost in the price's error."""
    strikes, years = (torch.tensor(x, dtype=torch.float64) for x in (_STRIKES, _YEARS))
    intrinsic = (1 - strikes * torch.exp(-_RATE * years[:, None])).clamp(min=0)
    resolved = calls - intrinsic > _RESOLVED
    usable = torch.where(resolved, calls, intrinsic + _RESOLVED)
    found = sej.implied_volatility(usable, spot=1.0, strike=strikes, maturity=years[:, None], rate=_RATE)
    return torch.where(resolved, found, torch.nan)


def _mean(ratio: torch.Tensor, strike: int) -> tuple[pd.Series, pd.Series]:
    """By maturity, the mean over the dates that have a ratio, and their share of all the dates."""
    by_date = pd.DataFrame(ratio[:, :, strike].numpy(), columns=[f"{days} days" for days in _DAYS])
    share = by_date.notna().mean()
    return by_date.mean().where(share >= 0.5), share


def _with_learning(run: sej.Posterior, rows: np.ndarray, size: int) -> torch.Tensor:
    """Case I. A date's draws are in order of volatility, so evenly spaced ones are a stratified sample."""
    kept = run.draws_by_date["v1"].shape[1]
    size, generator = min(size, kept), np.random.default_rng(0)
    columns = ((np.arange(size) + generator.random((len(rows), 1))) * kept / size).astype(int)
    draws = {name: x[rows[:, None], columns].flatten().double() for name, x in run.draws_by_date.items()}
    return _calls(run, draws).unflatten(0, (len(rows), size)).mean(1)


def _without_learning(
    run: sej.Posterior, params: dict[str, float], rows: np.ndarray, particles: int
) -> torch.Tensor:
    """Case III."""
    filtered = sej.ParticleFilter(run.model, particles)(run.returns, params, seed=0).means
    return _calls(run, params | {name: filtered[name][0, rows].double() for name in ("v1", "v2")})


def _calls(run: sej.Posterior, draws: Mapping[str, torch.Tensor | float]) -> torch.Tensor:
    params, state = {name: draws[name] for name in run.params}, {name: draws[name] for name in ("v1", "v2")}
    return sej.price(
        run.model, params, state, spot=1.0, strikes=_STRIKES, maturities=_YEARS, rate=_RATE
    ).price
