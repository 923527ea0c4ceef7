"""Figures 3 to 6: what SE-M1's learner believed on each date."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import torchsej as sej
from experiments.studies.figures import Plot, band, chart, lines, panels
from experiments.studies.fulop_li_yu.forecasts import forecasts
from experiments.studies.workspace import Workspace

_BANDS = "With the 5% to 95% band. Each date uses the returns up to it, and not the closing check's sample."
_LONG_RUN = {
    "long_run_diffusion_volatility": "Diffusion volatility",
    "long_run_intensity": "Jump intensity",
    "long_run_volatility": "Return volatility",
}
_STATES = {
    "diffusion_volatility": "Diffusion volatility",
    "v2": "Jump intensity",
    "volatility": "Return volatility",
}


def learning(work: Workspace) -> Iterator[Plot]:
    run = work.run("se-m1")
    figure, axes = panels(list(run.params), 3)
    for panel, name in zip(axes, run.params, strict=True):
        band(panel, run.parameters, name)
    yield Plot("figure-3", "Figure 3: the posterior means by date", figure, _BANDS)

    known = forecasts(work, "se-m1", "I")
    figure, axes = panels([*_LONG_RUN.values(), "Share of the posterior that is explosive"])
    for panel, name in zip(axes, _LONG_RUN, strict=False):
        median = known[f"{name}_q50"].replace(np.inf, np.nan)
        top = max(3 * median.median(), 1.3 * median.quantile(0.95))
        band(panel, known.filter(like=f"{name}_q").clip(upper=2 * top), name, "q50")
        panel.set_ylim(0, top)
    lines(axes[-1], known.explosive)
    note = f"{_BANDS} An explosive draw has no long-run mean, and takes the band off the chart."
    yield Plot("figure-4", "Figure 4: the long-run medians by date", figure, note)

    up, down = run.states.jump_up_mean, run.states.jump_down_mean
    jumps = {"Upward jump": up, "Downward jump": down, "Both jumps": up + down}
    figure, axes = panels([title for pair in zip(_STATES.values(), jumps, strict=True) for title in pair], 2)
    for left, right, name, jump in zip(axes[::2], axes[1::2], _STATES, jumps.values(), strict=True):
        band(left, run.states, name)
        lines(right, jump)
    yield Plot("figure-5", "Figure 5: the filtered states and jumps", figure, _BANDS)

    fixed = forecasts(work, "se-m1", "III")
    content = {f"{x.title()}: Case I over Case III": known[x] / fixed[x] for x in ("skewness", "kurtosis")}
    figure = chart(content | _tail_ratios(run), 2)
    for panel, ratio in zip(figure.axes, content.values(), strict=False):
        panel.set_ylim(min(0, ratio.quantile(0.02)), 1.2 * ratio.quantile(0.98))
    for panel, level in zip(figure.axes, (1, 1, 2, 2), strict=True):
        panel.axhline(level, color="grey", linestyle="--", linewidth=0.6)
    note = "Above, of the next day's predictive law. Below, from the draws that the run keeps for each date."
    yield Plot("figure-6", "Figure 6: skewness, kurtosis and the tail indices", figure, note)


def _tail_ratios(run: sej.Posterior) -> dict[str, pd.Series]:
    """The posterior mean over the sd of each tail's rate of decay, below (5)."""
    shape = run.draws_by_date["nu"].shape
    p = run.model.bind({name: run.draws_by_date[name].flatten() for name in run.params})
    ratios = {}
    for side, size in (("Right", p.mu_u), ("Left", p.mu_d)):
        decay = (1 / (size * p.nu)).reshape(shape)
        ratios[f"{side} tail index: mean over sd"] = pd.Series(
            decay.mean(1) / decay.std(1), run.returns.index
        )
    return ratios
