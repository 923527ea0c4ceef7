from dataclasses import replace

import pytest

import torchsej as sej
from torchsej.inference.smoothed import Smoother
from torchsej.report.hindsight import hindsight


@pytest.fixture(scope="module")
def posterior():
    """Of known parameters, so that it holds for any returns."""
    model = sej.get_model(
        "sv", priors={"mu": 0, "alpha": -0.14, "beta": "Uniform(0.9849, 0.9851)", "sigma": 0.15}
    )
    returns = sej.load_returns("sp500", start="2006").iloc[:800]
    return replace(sej.learn(model, returns.iloc[:5], draws=32, particles=16, seed=0), returns=returns)


@pytest.fixture
def smoothed_dates(monkeypatch):
    lengths, run = [], Smoother.run
    monkeypatch.setattr(Smoother, "run", lambda self: lengths.append(len(table := run(self))) or table)
    return lengths


def first(posterior, count):
    return replace(posterior, returns=posterior.returns.iloc[:count])


def test_an_update_smooths_only_the_end_and_agrees_with_smoothing_it_all(posterior, tmp_path, smoothed_dates):
    hindsight(first(posterior, 760), "auto", tmp_path / "kept")
    updated, whole = hindsight(posterior, "auto", tmp_path / "kept"), hindsight(posterior, "auto", None)
    assert smoothed_dates == [760, 320, 800]
    assert updated.index.equals(whole.index) and updated.columns.equals(whole.columns)
    # Each mean is of 100 paths, and the band is 3.3 of their sds wide.
    error = (whole.volatility_q95 - whole.volatility_q05) / 3.3 * (2 / 100) ** 0.5
    assert ((updated.volatility_mean - whole.volatility_mean).abs() < 5 * error).all()


@pytest.mark.parametrize("fault", ["old", "revised", "cut short"])
def test_a_kept_table_that_does_not_fit_is_not_used(fault, posterior, tmp_path, smoothed_dates):
    earlier, kept = first(posterior, 700 if fault == "old" else 790), tmp_path / "kept"
    if fault == "revised":
        earlier.returns = earlier.returns.mask(earlier.returns.index == earlier.returns.index[3], 0.05)
    hindsight(earlier, "auto", kept)
    if fault == "cut short":
        kept.write_bytes(kept.read_bytes()[:2000])
    hindsight(posterior, "auto", kept)
    assert smoothed_dates[1:] == [800]
