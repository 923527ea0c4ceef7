"""Levels, positions, Monte Carlo errors and kept paths."""

import math

import numpy as np
import pytest
import torch
from arch.univariate import SkewStudent
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import integrate, stats

import torchsej as sej
from tests.forecasting.cases import GARCH, Gaussian, at_garch, at_typical, dated, held
from tests.known import repeated, sp500
from tests.models.builtin.test_heavy_tailed import GJR
from torchsej.forecasting.levels import risk_levels

RETURNS, LEVELS = dated([0.01, -0.01, 0.02]), {"001": 0.001, "01": 0.01, "025": 0.025, "05": 0.05, "10": 0.1}
NORMAL = held(Gaussian(), repeated({"mu": 0.001}, 64), RETURNS)


def normal_risk(mean, sd, level, position):
    z = stats.norm.ppf(level)
    if position is None:
        return -mean - sd * z, sd * stats.norm.pdf(z) / level - mean
    side = np.sign(position)
    beyond = math.exp(mean + sd**2 / 2) * stats.norm.cdf(z - side * sd) / level
    return -position * math.expm1(mean + side * sd * z), -position * (beyond - 1)


def figures(row, suffix, end=""):
    return np.array([row[f"{name}_{suffix}{end}"] for name in ("value_at_risk", "expected_shortfall")])


@pytest.mark.parametrize("position", [None, 1e6, -4e5])
def test_normal_returns_have_their_closed_forms_at_every_level(position):
    options = {"levels": [0.001, 0.025, 0.1], "position": position}
    table, past = (
        sej.forecast(NORMAL, horizons=[1, 10], seed=0, **options),
        sej.predictions(NORMAL, **options),
    )
    for suffix, level in LEVELS.items():
        for row in (table.loc[1], past.iloc[-1]):
            assert figures(row, suffix) == pytest.approx(normal_risk(0.001, 0.01, level, position), rel=1e-4)
        exact, errors = (
            normal_risk(0.01, 0.01 * 10**0.5, level, position),
            figures(table.loc[10], suffix, "_error"),
        )
        assert (abs(figures(table.loc[10], suffix) - exact) < 4 * errors).all()
        assert (errors < 0.01 * figures(table.loc[10], suffix)).all()
    assert table.simulated_paths[10] > 65536 and not table.notes
    assert table.plot(Figure()).axes and past.plot(Figure()).axes


@pytest.mark.parametrize("position", [1e6, -1e6])
def test_two_periods_of_garch_against_quadrature(position):
    table = sej.forecast(at_garch(RETURNS), horizons=[1, 2], levels=0.025, position=position, seed=0)
    variance, (z, weights) = GARCH["omega"] / 0.05, np.polynomial.hermite_e.hermegauss(80)
    assert figures(table.loc[1], "025") == pytest.approx(
        normal_risk(3e-4, variance**0.5, 0.025, position), 1e-4
    )
    mean, sd = 6e-4 + variance**0.5 * z, np.sqrt(GARCH["omega"] + variance * (0.1 * z**2 + 0.85))
    x = -np.sign(position) * np.linspace(0.01, 0.2, 20_000)
    beyond = stats.norm.cdf(np.sign(position) * (x[:, None] - mean) / sd) @ weights / weights.sum()
    lost, tail = -position * np.expm1(x), beyond < 0.025
    exact = lost[tail][0] + np.array([0, integrate.trapezoid(beyond[tail], lost[tail]) / 0.025])
    assert (abs(figures(table.loc[2], "025") - exact) < 4 * figures(table.loc[2], "025", "_error")).all()


@pytest.mark.parametrize("position", [None, 1.0, -1.0])
def test_skewed_t_errors_are_integrated_exactly(position):
    row = sej.predictions(held(sej.get_model("gjr"), repeated(GJR, 64), RETURNS), position=position).iloc[-1]
    side = np.sign(position or 1)

    def loss(u):
        x = 3e-4 + 0.01 * SkewStudent().ppf(u if side > 0 else 1 - u, [7.0, -0.2])
        return -x if position is None else -position * math.expm1(x)

    exact = loss(0.01), integrate.quad(loss, 1e-12, 0.01, epsrel=1e-6)[0] / 0.01
    assert figures(row, "01") == pytest.approx(exact, rel=1e-4)
    assert row.pit == pytest.approx(SkewStudent().cdf(1.97, [7.0, -0.2]), rel=1e-5)
    moments = [SkewStudent().moment(power, [7.0, -0.2]) for power in (3, 4)]
    assert [row.volatility, row.skewness, row["kurtosis"]] == pytest.approx([0.01 * 252**0.5, *moments], 1e-4)


@pytest.mark.slow
def test_the_errors_match_the_spread_over_seeds():
    """Forty seeds give an sd to 11%."""
    posterior = at_typical("svlt", RETURNS, 8192)
    tables = [sej.forecast(posterior, horizons=[1, 3], paths=4000, position=-1, seed=i) for i in range(40)]
    names = ["return_sd", "return_q05", "value_at_risk_01", "expected_shortfall_01", "expected_shortfall_05"]
    for horizon, columns in ((1, names), (3, [*names, "return_mean", "expected_volatility", "realised_q95"])):
        values = np.array([x.loc[horizon, columns] for x in tables], float)
        errors = np.array([x.loc[horizon, [f"{name}_error" for name in columns]] for x in tables], float)
        assert np.abs(np.log(values.std(0, ddof=1) / np.sqrt((errors**2).mean(0)))).max() < 0.4


def test_the_kept_paths_are_those_behind_the_figures():
    table = sej.forecast(NORMAL, horizons=[3], levels=0.001, keep_paths=True, seed=0)
    assert table.paths.shape == (table.simulated_paths[3], 3) and len(table.paths) > 65536
    assert table.value_at_risk_001[3] == pytest.approx(-table.paths[3].quantile(0.001), rel=2e-3)
    assert table.paths.diff(axis=1)[3].std() == pytest.approx(0.01, rel=0.01)
    assert sej.forecast(NORMAL, paths=100).paths is None


def test_a_note_says_when_the_budget_is_too_small():
    """At the median of a return with no drift, the value at risk is zero."""
    table = sej.forecast(held(Gaussian(), {"mu": torch.zeros(1)}, RETURNS), horizons=2, levels=0.5, seed=0)
    assert table.simulated_paths[2] == 2**21 and "still over 1%" in table.notes[0]


def test_further_levels_are_backtested():
    posterior = at_garch(sp500("2007-07", "2007-12"))
    scores = sej.evaluate(posterior, levels=[0.25], start="2007").iloc[0]
    assert scores.breaches_25 == (sej.predictions(posterior).pit < 0.25).sum()


def test_forecasts_in_money_are_not_judged_as_returns():
    with pytest.raises(ValueError, match="in money"):
        sej.evaluate(sej.predictions(NORMAL, position=-1))


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 5000), max_size=5))
def test_levels_are_in_order_each_once_under_its_digits(counts):
    found = risk_levels([count / 10_000 for count in counts])
    assert list(found.values()) == sorted({0.01, 0.05, *(count / 10_000 for count in counts)})
    assert all(float(f"0.{suffix}") == level for suffix, level in found.items())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"levels": [0.975]}, "For 97.5%, give 0.025"),
        ({"levels": "0.025"}, "chance of a larger loss"),
        ({"levels": [math.nan]}, "chance of a larger loss"),
        ({"position": 0}, "amount of money"),
        ({"position": "1m"}, "amount of money"),
    ],
)
def test_mistakes_name_their_cure(options, words):
    for function in (sej.forecast, sej.predictions):
        with pytest.raises(ValueError, match=words):
            function(NORMAL, **options)
