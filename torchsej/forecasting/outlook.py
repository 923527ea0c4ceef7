"""The figures of a forecast: by integration for the first period, and from paths for the rest."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

import numpy as np
from torch import Tensor

from torchsej.filters.results import quantile_label
from torchsej.forecasting import path_figures
from torchsej.forecasting.mixture import Mixture
from torchsej.forecasting.one_step import REPLICATES, NextReturn, risk_figures
from torchsej.forecasting.outcome import Outcome
from torchsej.forecasting.precision import MOST_STEPS, PRECISION, paths_for_precision
from torchsej.forecasting.walk import paths_ahead
from torchsej.inference.posterior import PosteriorData
from torchsej.progress import counted
from torchsej.seeds import derive_seed

#: Paths are added in batches of this size, up to so many.
BATCH, _MOST_PATHS = 2**16, 2**21
#: The first period gets this many times the draws, if it needs more.
_MORE_EFFORT = 8

Row = dict[str, float]


@dataclass(frozen=True)
class Source:
    """A run with its `share` of a forecast, and the `covariates` `[periods, C]` of the coming periods."""

    posterior: PosteriorData
    outcome: Outcome
    covariates: Tensor
    share: float


@dataclass(frozen=True)
class Outlook:
    """What is asked of some runs together."""

    sources: Sequence[Source]
    levels: Mapping[str, float]
    position: float | None
    seed: int

    def rows(
        self, asked: Sequence[int], drawn: Collection[int], paths: int | None, keep: bool
    ) -> tuple[dict[int, Row], dict[int, np.ndarray]]:
        """The figures at the horizons `asked` for or only `drawn`, and if `keep` every period's returns.

        With no number of `paths`, more are added for the returns at the asked horizons that need them.
        """
        size, longest = paths or BATCH, asked[-1]
        refine = paths is None and 2 * size * longest <= MOST_STEPS
        held = range(1, longest + 1) if keep else asked if refine else ()
        rows, returns = {}, {}
        for horizon, values in self._batch(size, 0, {x for x in (*asked, *drawn, *held) if x <= longest}):
            if horizon in asked or horizon in drawn:
                rows[horizon] = self._row(values)
            if horizon in held:
                returns[horizon] = values["return"]
        first: Row = {}
        with suppress(NotImplementedError):  # a model that can only be simulated keeps the paths' figures
            first = self._first_period(1)
            if paths is None and relative_error(first) > PRECISION:
                first = self._first_period(_MORE_EFFORT)
        if refine:
            self._refine(rows, returns, [x for x in asked if x > 1 or not first], keep)
        rows[1] |= first
        return rows, returns if keep else {}

    def _refine(
        self, rows: dict[int, Row], returns: dict[int, np.ndarray], wanting: list[int], keep: bool
    ) -> None:
        """Add paths to `returns`, and update `rows`, until they are precise or the budget is spent."""
        spent, numbers = BATCH * max(returns), count(1)
        while wanting := [x for x in wanting if PRECISION < relative_error(rows[x]) < math.inf]:
            extended, so_far = list(returns) if keep else wanting, len(returns[wanting[0]])
            error = min(relative_error(rows[x]) for x in wanting)
            most = min(so_far + (MOST_STEPS - spent) // extended[-1], _MOST_PATHS)
            paths = paths_for_precision(so_far, error, most=most, batch=BATCH, margin=1.2)
            if not (batches := (paths - so_far) // BATCH):
                return
            added = [
                {x: values["return"] for x, values in self._batch(BATCH, next(numbers), extended, ["return"])}
                for _ in counted(range(batches), batches)
            ]
            spent += batches * BATCH * extended[-1]
            for horizon in extended:
                returns[horizon] = np.concatenate([returns[horizon], *(x.pop(horizon) for x in added)])
                if horizon in rows:
                    rows[horizon] |= self._row({"return": returns[horizon]})

    def _batch(
        self, size: int, number: int, wanted: Collection[int], keep: Sequence[str] | None = None
    ) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """At each wanted horizon, the quantities that all the runs have, on `size` paths."""
        sizes = np.diff((np.cumsum([x.share for x in self.sources]) * size).round().astype(int), prepend=0)
        parts, horizons = [], sorted(wanted)
        for i, (source, paths) in enumerate(zip(self.sources, sizes.tolist(), strict=True)):
            seed = derive_seed(self.seed, i, number)
            if paths:
                params, state = source.posterior.sample(paths, seed)
                draws = {name: x[None] for name, x in (params | state).items()}
                parts.append(paths_ahead(source.outcome, draws, source.covariates, horizons, seed, keep=keep))
        shared = [key for key in parts[0] if all(key in part for part in parts)]
        for k, horizon in enumerate(counted(horizons)):
            yield horizon, {key: np.concatenate([x[key][k].numpy() for x in parts]) for key in shared}

    def _row(self, values: Mapping[str, np.ndarray]) -> Row:
        row = path_figures.return_figures(values["return"], self.levels, self.position)
        for name in [name for name in values if name != "return"]:
            ordered = path_figures.in_order(values[name], -math.inf if name == "value" else math.inf)
            row |= path_figures.described(name, ordered)
            if name == "realised":
                row |= path_figures.with_errors(
                    {"expected_volatility": path_figures.root_mean_square(ordered)}
                )
        return row | {"simulated_paths": len(values["return"])}

    def _first_period(self, effort: int) -> Row:
        laws = [
            NextReturn.replicated(x.posterior, x.outcome, x.covariates[:1], self.seed, effort).whole
            for x in self.sources
        ]
        replicates = Mixture.pooled(laws, [x.share for x in self.sources])
        values, spread = self._integrated(replicates.merged()), self._integrated(replicates)
        return path_figures.with_errors(
            {
                name: (float(x), float(spread[name].std()) / math.sqrt(REPLICATES))
                for name, x in values.items()
            }
        )

    def _integrated(self, law: Mixture) -> dict[str, Tensor]:
        moments = law.moments()
        figures = {"return_mean": moments["mean"], "return_sd": moments["variance"].sqrt()}
        figures |= {f"return_{quantile_label(x)}": law.quantile(x) for x in path_figures.QUANTILES}
        return figures | risk_figures(law, self.levels, self.position)


def relative_error(row: Mapping[str, float]) -> float:
    """The largest among a row's risk figures; infinite if one has no estimate of its error."""
    names = [
        x for x in row if x.startswith(("value_at_risk", "expected_shortfall")) and not x.endswith("_error")
    ]
    shares = [
        row[f"{name}_error"] / max(abs(float(row[name])), 1e-300)
        for name in names
        if math.isfinite(row[name])
    ]
    return max(shares) if len(shares) == len(names) and np.isfinite(shares).all() else math.inf
