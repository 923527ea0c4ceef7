import copy
import math

import numpy as np
import pytest
import torch

import torchsej as sej
from tests.known import (
    SE_BETTER,
    SE_PAPER,
    SV_2007,
    SV_2007_LOG_LIKELIHOOD,
    assert_mean,
    assert_unbiased,
    repeated,
    sp500,
    sv_grid_filter,
)

both_engines = pytest.mark.parametrize("engine", ["fused", "torch"])


def make(name, particles=256, engine="auto", **options):
    return sej.ParticleFilter(sej.get_model(name), particles, engine, **options)


@both_engines
def test_sv_likelihood_is_the_quadrature_value(engine):
    params = repeated({"mu": 0, "alpha": -0.14, "beta": 0.985, "sigma": 0.15}, 16)
    assert_unbiased(
        make("sv", 1024, engine)(sp500("2002-01-03", "2007"), params, seed=0).log_likelihood, 5024.087
    )


@pytest.mark.parametrize(
    ("engine", "params", "expected", "particles", "filters", "highest_sd"),
    [
        ("fused", SE_PAPER, 27227.3, 512, 256, 2.0),  # the sd is near 1.8, and has an error of 0.08 here
        ("fused", SE_PAPER, 27227.3, 2048, 24, 1.1),
        ("fused", SE_BETTER, 27244.8, 2048, 8, math.inf),
        ("torch", SE_PAPER, 27227.3, 512, 6, math.inf),
        pytest.param("torch", SE_PAPER, 27227.3, 512, 48, 2.0, marks=pytest.mark.slow),
        pytest.param("torch", SE_PAPER, 27227.3, 2048, 16, 1.1, marks=pytest.mark.slow),
        pytest.param("torch", SE_BETTER, 27244.8, 2048, 8, math.inf, marks=pytest.mark.slow),
    ],
)
def test_se_m1_likelihood_is_the_reference_value(engine, params, expected, particles, filters, highest_sd):
    estimates = make("se-m1", particles, engine)(
        sp500("1980", "2012"), repeated(params, filters), seed=0
    ).log_likelihood
    assert_mean(estimates + estimates.var() / 2, expected, exact_error=0.7)
    assert estimates.std() <= highest_sd


@both_engines
def test_one_observation_is_counted_once(engine):
    exact = sv_grid_filter([-0.02], **SV_2007)[0].sum()
    assert_unbiased(
        make("sv", 4096, engine)([-0.02], repeated(SV_2007, 32), seed=0).log_likelihood, exact, 1e-5
    )


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("engine", "scheme"),
    [("fused", "systematic"), ("fused", "stratified")]
    + [("torch", scheme) for scheme in ("systematic", "stratified", "residual", "multinomial")],
)
def test_every_scheme_and_threshold_has_the_same_expected_likelihood(engine, scheme, threshold):
    returns = sp500("2007-06-01", "2007-06-30")
    pf = make("sv", 50, engine, resampling=scheme, ess_threshold=threshold)
    result = pf(returns, repeated(SV_2007, 1500), seed=0)
    assert_unbiased(result.log_likelihood, sv_grid_filter(returns, **SV_2007)[0].sum())
    if threshold != 0.5:
        assert (result.state.ancestors == torch.arange(50)).all() == (threshold == 0)


@both_engines
def test_means_and_quantiles_use_the_weights_before_resampling(engine):
    returns, levels = sp500("2007-06-01", "2007-06-15"), (0.05, 0.5, 0.95)
    _, grid, beliefs = sv_grid_filter(returns, **SV_2007, points=2000)
    pf, params = make("sv", 8192, engine, ess_threshold=1), repeated(SV_2007, 24)
    plain, full = pf(returns, params, seed=1), pf(returns, params, seed=1, quantiles=levels)
    torch.testing.assert_close(plain.means["log_variance"], full.means["log_variance"])
    assert torch.equal(plain.increments, full.increments)
    for day, belief in enumerate(beliefs):
        assert_mean(plain.means["log_variance"][:, day], belief @ grid)
        assert_mean(full.means["volatility"][:, day], belief @ np.sqrt(252 * np.exp(grid)))
        for q, level in enumerate(levels):
            exact = grid[np.searchsorted(belief.cumsum(), level)]
            assert_mean(full.quantiles["log_variance"][:, day, q], exact, grid[1] - grid[0])


@both_engines
def test_the_crash_is_filtered_as_a_downward_jump(engine):
    frame = make("se-m1", 1024, engine)(
        sp500("1987-09", "1987-10"), SE_PAPER, seed=0, quantiles=(0.05, 0.95)
    ).to_frame()
    crash = frame.loc["1987-10-19"]
    assert -0.26 < crash.jump_down_q05 < crash.jump_down_mean < crash.jump_down_q95 < -0.15
    assert 0 <= crash.jump_up_mean < 0.005
    assert crash.v2_mean > 10 > frame.v2_mean["1987-10-01"]


@both_engines
@pytest.mark.parametrize(("name", "params"), [("sv", SV_2007), ("se-m1", SE_PAPER)])
def test_a_series_in_pieces_gives_what_the_whole_does(engine, name, params):
    pf, returns, params = make(name, 100, engine), sp500("1987-09", "1987-11"), repeated(params, 3)
    whole, first = pf(returns, params, seed=5), pf(returns[:31], params, seed=5)
    kept = first.state.log_weights.clone()
    second = pf(returns[31:], params, seed=5, state=first.state)
    assert torch.equal(torch.cat([first.increments, second.increments], 1), whole.increments)
    assert torch.equal(first.state.log_weights, kept)


@both_engines
@pytest.mark.parametrize(("name", "params", "changed"), [("sv", SV_2007, "sigma"), ("se-m1", SE_PAPER, "nu")])
def test_changing_one_row_changes_that_row_alone(engine, name, params, changed):
    pf, returns, params = make(name, 64, engine), sp500("1987-09", "1987-11"), repeated(params, 4)
    before = pf(returns, params, seed=0).log_likelihood
    params[changed][2] *= 1.5
    assert (pf(returns, params, seed=0).log_likelihood != before).tolist() == [False, False, True, False]
    assert len(before.unique()) == 4


@both_engines
def test_a_fall_of_60_percent_gives_no_nan_and_spares_other_rows(engine):
    returns = [0.001, -0.002, math.log(0.4), 0.003]
    pf, params = make("sv", 64, engine), repeated(SV_2007, 3)
    before = pf(returns, params, seed=0)
    params["alpha"][1], params["sigma"][1] = 1e30, 0.0
    params["alpha"][2], params["mu"][2] = -5.0, 1e30
    after = pf(returns, params, seed=0)
    assert before.log_likelihood.isfinite().all()
    assert after.log_likelihood[0] == before.log_likelihood[0]
    assert not after.increments.isnan().any() and not after.ess.isnan().any()
    assert after.log_likelihood[2] == -math.inf
    assert make("se-m4", 64, engine)(
        returns, {k: SE_PAPER[k] for k in sej.get_model("se-m4").priors}, seed=0
    ).log_likelihood.isfinite()


@both_engines
def test_a_draw_with_no_convexity_term_has_zero_likelihood(engine):
    params = repeated(SE_PAPER, 2)
    params["omega"][1] = 2.0
    first, second = make("se-m1", 32, engine)([0.01, -0.01], params, seed=0).log_likelihood
    assert first.isfinite() and second == -math.inf


@both_engines
@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("sv", {**SV_2007, "alpha": -2.0, "sigma": 5.0}),
        ("se-m1", {**SE_PAPER, "mu": 0, "sigma11": 3.0, "theta1": 1e-9}),
    ],
)
def test_stale_prices_warn_and_leave_the_likelihood_bounded(engine, name, params):
    with pytest.warns(UserWarning, match="(?i)stale"):
        increments = make(name, 256, engine)([0.01, *[0.0] * 20, 0.01], params, seed=0).increments
    assert increments.max() < 11.1  # the density of a normal at the lowest variance that a model allows


@both_engines
def test_seeds(engine):
    pf, returns = make("sv", 32, engine), sp500("2007-01", "2007-01")
    torch.manual_seed(0)
    state = torch.get_rng_state()
    first, again, other = (pf(returns, SV_2007, seed=seed).log_likelihood for seed in (7, 7, 8))
    assert first == again != other
    assert torch.equal(torch.get_rng_state(), state)
    unseeded = [pf(returns, SV_2007).log_likelihood for _ in range(2)]
    torch.manual_seed(0)
    assert unseeded[1] != unseeded[0] == pf(returns, SV_2007).log_likelihood


@both_engines
def test_results_do_not_depend_on_threads(engine):
    pf, before = make("se-m1", 512, engine), torch.get_num_threads()
    returns = sp500("1987-10-16", "1987-10-20")
    results = []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append(pf(returns, repeated(SE_PAPER, 96), seed=0).increments)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert torch.equal(results[0], results[1]) and torch.equal(results[0], results[2])


def test_series_arrays_and_tensors_are_alike_and_a_filter_can_be_copied():
    pf, returns = make("sv"), sp500("2007", "2007")
    results = [
        pf(x, SV_2007, seed=0) for x in (returns, returns.to_numpy(), torch.tensor(returns.to_numpy()))
    ]
    results.append(copy.deepcopy(pf)(list(returns), SV_2007, seed=0))
    assert len({float(result.log_likelihood) for result in results}) == 1
    assert results[0].to_frame().index.equals(returns.index)


def test_float64_runs_on_the_torch_engine():
    result = make("sv").double()(sp500("2007", "2007"), repeated(SV_2007, 16), seed=0)
    assert result.state.log_weights.dtype == torch.float64
    assert_unbiased(result.log_likelihood, SV_2007_LOG_LIKELIHOOD)


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual", "multinomial"])
def test_the_torch_engine_never_reads_a_value_or_leaves_its_device(scheme):
    pf = make("se-m1", 16, resampling=scheme).to("meta")
    result = pf([0.01, -0.02], repeated(SE_PAPER, 3), seed=0, quantiles=(0.5,))
    assert result.log_likelihood.is_meta and result.log_likelihood.shape == (3,)
    assert result.quantiles["v1"].is_meta and result.quantiles["v1"].shape == (3, 2, 1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_gives_the_quadrature_value():
    result = make("sv").cuda()(sp500("2007", "2007"), repeated(SV_2007, 64), seed=0)
    assert result.log_likelihood.is_cuda
    assert_unbiased(result.log_likelihood.cpu(), SV_2007_LOG_LIKELIHOOD)


@pytest.mark.parametrize(
    ("returns", "params", "message"),
    [
        ([100.0, math.nan, 101.0, 99.5, 102.0], SV_2007, "prices"),
        ([0.01, math.inf], SV_2007, "(?i)inf"),
        ([100.0, 101.0, 99.5, 102.0], SV_2007, "prices"),
        (100 * sp500("2007", "2007"), SV_2007, "percent"),
        ([], SV_2007, "at least 1"),
        ("sp500", SV_2007, "load_returns"),
        (sp500("2007", "2007")[::-1], SV_2007, "date order"),
        ([0.01], {**SV_2007, "sigam": 1}, "'sigam'. Did you mean 'sigma'"),
        ([0.01], {"mu": 0.0, "alpha": -0.5}, "Missing sv parameters: beta, sigma"),
        ([0.01], {**SV_2007, "sigma": -0.1}, "sigma = -0.1 is outside its support"),
        ([0.01], {**SV_2007, "mu": math.nan}, "mu = nan"),
        ([0.01], {**SV_2007, "mu": "zero"}, "mu must be a number"),
        ([0.01], {**SV_2007, "mu": [0, 0], "beta": [0.9] * 3}, "share one length"),
    ],
)
def test_bad_input_names_its_cause(returns, params, message):
    with pytest.raises(ValueError, match=message):
        make("sv")(returns, params, seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"particles": 0}, "particles"),
        ({"engine": "fuse"}, "Did you mean 'fused'"),
        ({"ess_threshold": 512}, "share"),
        ({"engine": "fused", "resampling": "residual"}, "cannot do residual resampling"),
    ],
)
def test_bad_settings_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        make("sv", **options)([0.01], SV_2007, seed=0)


def test_weekly_returns_need_a_model_of_their_frequency():
    weekly = sp500("2007", "2007").resample("W-FRI").sum()
    with pytest.raises(ValueError, match="periods_per_year=52"):
        sej.ParticleFilter(sej.get_model("sv"))(weekly, SV_2007)
    pf = sej.ParticleFilter(sej.get_model("sv", periods_per_year=52), 32)
    assert pf(weekly, SV_2007, seed=0).log_likelihood.isfinite().all()
