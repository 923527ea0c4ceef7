"""The samplers on toy targets."""

import math
from dataclasses import replace

import arviz
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.inference.sampling.toys import SUITE, Hump, Toy, curved_ridge, late_mode, states
from tests.known import assert_mean
from torchsej.inference.sampling import final_sample, importance, late_modes
from torchsej.inference.sampling.noise import measure_noise, particles_for
from torchsej.inference.sampling.population import SamplerOptions
from torchsej.inference.sampling.target import Estimator
from torchsej.inference.sampling.weights import ess, pareto_k, pareto_k_limit

MOVES = pytest.mark.parametrize("move", ["importance", "metropolis"])
OPTIONS = SamplerOptions(draws=128, particles=32)
#: Four standard errors of a log evidence or a share, at the least ESS that the options allow.
TOLERANCE = 4 / math.sqrt(OPTIONS.least_ess)


def errors(target, found):
    return np.array([x.population.log_evidence - target.log_evidence(x.time) for x in found])


def share_beyond(population, level):
    return float(population.weights[population.points.theta[:, 0] > level].sum())


def final(target, start, time, goal=400):
    state = start if isinstance(start, final_sample.FinalSampleState) else final_sample.init(start)
    while not final_sample.ready(state, time):
        state = final_sample.step(state, target, OPTIONS, final_sample.Goal(goal), time)
    return state


@MOVES
def test_a_noisy_likelihood_gives_the_evidence_and_the_posterior_while_m_follows_the_noise(move):
    target, options = Toy(Hump((0.5, -1.0, 0.0)), noise=3.0), replace(OPTIONS, move=move)
    runs = [states(target, options, seed, 60) for seed in range(16)]
    for time in (1, 10, 60):
        assert_mean([math.exp(errors(target, run)[time - 1]) for run in runs], 1.0)
    last = [run[-1].population for run in runs]
    assert_mean([x.weights @ x.points.theta[:, 1] for x in last], -1 / (1 + 1 / 240))
    assert_mean([x.weights @ (x.points.theta[:, 2]) ** 2 for x in last], 1 / 60.25)
    assert all(ess(x.population.log_weights) >= options.least_ess - 1e-3 for run in runs for x in run)
    assert all(run[0].population.estimator.particles == 32 for run in runs)
    assert np.median([x.estimator.particles for x in last]) >= 3 * 60 / 2 / options.max_noise**2


def test_the_reported_error_of_the_evidence_is_its_real_one():
    target = Toy(Hump((0.5, -1.0)), noise=1.0)
    last = [states(target, OPTIONS, seed, 12)[-1] for seed in range(40)]
    scores = errors(target, last) / [
        x.move.accuracy(x.population.points, x.population.today)[1][0] for x in last
    ]
    assert stats.chi2(40).ppf(1e-4) < np.square(scores).sum() < stats.chi2(40).ppf(1 - 1e-4)


def test_two_humps_keep_their_shares_as_they_draw_apart():
    target = Toy(Hump((-1.0, 0.5, 0.0)), Hump((1.0, 0.0, 0.5), lambda _: math.log(1 / 3)), noise=0.2)
    found = states(target, OPTIONS, 0, 200)
    assert abs(errors(target, found)).max() < TOLERANCE
    assert share_beyond(found[-1].population, 0) == pytest.approx(0.25, abs=TOLERANCE * math.sqrt(3 / 16))
    assert len(found[-1].move.modes) == 2


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("smooth", [True, False], ids=["gradient", "differences"])
def test_a_narrow_mode_on_a_curved_ridge_is_known_before_it_overtakes_the_first(smooth, seed):
    found = states(target := curved_ridge(smooth=smooth), OPTIONS, seed, 200)
    assert abs(errors(target, found)).max() < TOLERANCE
    assert share_beyond(found[-1].population, 0.45) > 0.95


@pytest.mark.parametrize("name", [x for x in SUITE if not x.startswith(("late mode", "curved ridge"))])
def test_the_evidence_is_right_on_every_date(name):
    make, observations = SUITE[name]
    target = make()
    assert abs(errors(target, states(target, OPTIONS, 0, observations))).max() < TOLERANCE


def test_a_mode_that_appears_at_once_is_found_late_and_the_dates_that_lack_it_are_told():
    found = states(target := late_mode(), OPTIONS, 1, 300)
    assert abs(errors(target, found[:170] + found[260:])).max() < TOLERANCE
    state = next(x for x in found if any(mode.found == x.time > 180 for mode in x.move.modes))
    evidences = np.array([x.population.log_evidence for x in found[: state.time - 1]])
    late = late_modes.late_mode(
        state, target, evidences, lambda dates: torch.zeros(300, 64, 10).double()[dates]
    )
    # Its mass is 3% of the first mode's at 176.5. The estimate's log is good to about 1.
    assert 173 <= late.kept <= 179


def test_without_scouts_it_is_missed_and_the_final_sample_finds_it(monkeypatch):
    target = late_mode()
    with monkeypatch.context() as patched:
        patched.setattr(importance, "search", lambda x, state, _: (x, replace(state, next_search=1000)))
        missed = states(target, OPTIONS, 0, 260)[-1].population
    assert missed.log_evidence < target.log_evidence(260) - 7
    figures = final_sample.sample(final(target, missed, 260)).figures()
    assert figures["ess"] >= 400
    assert figures["log_evidence"] == pytest.approx(target.log_evidence(260), abs=4 / math.sqrt(400))


def test_a_final_sample_that_is_carried_forward_is_the_one_drawn_at_once_and_costs_little():
    target = Toy(Hump((0.5, -1.0)), noise=0.5)
    anchor = states(target, OPTIONS, 0, 70)[-1].population
    carried = final(target, anchor, 70)
    cost, target.evaluations = target.evaluations, 0
    for time in (71, 75, 90):
        carried = final(target, carried, time)
    assert target.evaluations < cost / 4
    ours, theirs = (final_sample.sample(x) for x in (carried, final(target, anchor, 90)))
    assert torch.equal(ours.log_weights, theirs.log_weights) and ess(ours.log_weights) >= 400
    assert float(ours.log_weights.logsumexp(0)) == pytest.approx(
        target.log_evidence(90), abs=4 / math.sqrt(400)
    )


def test_a_likelihood_too_noisy_to_sample_costs_a_bounded_amount():
    target, options = (
        Toy(Hump((0.0, 0.0)), noise=40.0),
        SamplerOptions(draws=32, particles=4, max_particles=4),
    )
    found = states(target, options, 0, 400)
    tries = sum(x.population.effort.renewals for x in found)
    assert found[-1].move.failures > 3 and tries < 16
    assert target.evaluations < tries * 1.5 * options.budget * options.draws


@pytest.mark.parametrize("seed", range(3))
def test_a_renewal_that_needs_thousands_of_draws_keeps_most_of_them(seed):
    target = Toy(Hump((0.0, 0.0)), noise=4.0)  # so that one draw in some fifty is effective
    options = SamplerOptions(draws=256, particles=1, max_particles=1)
    (state,) = states(target, options, seed, 1)
    assert ess(state.population.log_weights) >= options.draws
    assert target.evaluations < 2 * len(state.population.points)


def test_the_noise_is_measured_without_bias():
    target, theta = Toy(Hump((0.0,)), noise=2.0), torch.zeros(5, 1).double()
    found = [measure_noise(target, theta, theta[:, 0], 16, Estimator(8), seed) for seed in range(100)]
    assert_mean(np.square(found), 4.0)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.floats(0, 20), st.integers(1, 3000), st.integers(1, 3000), st.integers(0, 3000))
def test_m_keeps_to_its_limits_and_moves_towards_the_aim(noise, particles, least, more):
    most = least + more
    chosen = particles_for(1.0, noise, particles := min(max(particles, least), most), least, most)
    assert least <= chosen <= most
    assert chosen > particles or particles == most if noise > 2 else noise > 0.5 or chosen < particles + 32


@pytest.mark.parametrize("k", [0.1, 0.5, 1.0])
def test_the_tail_index_is_that_of_a_pareto_law(k):
    draws = stats.genpareto(k).rvs((40, 20_000), random_state=0)
    assert_mean(pareto_k(np.log(draws)), k, 0.012)  # the prior's pull


def test_equal_or_few_weights_have_no_tail_index_and_one_that_is_alone_an_infinite_one():
    assert math.isnan(pareto_k(np.zeros(100))) and math.isnan(pareto_k(np.arange(9.0)))
    assert pareto_k(np.array([0.0, *[-1e4] * 99])) == math.inf


@pytest.mark.parametrize("size", [100, 1000, 10_000])
@pytest.mark.parametrize("sd", [0.5, 2.5])
def test_pareto_k_is_that_of_arviz(size, sd):
    for row in sd * np.random.default_rng(0).standard_normal((5, size)):
        # ArviZ rounds the tail's length up where we round it down, and tries other rates.
        tail = int(min(size / 5, 3 * math.sqrt(size)))
        same_tail = 9 * size / (tail - 0.5) ** 2
        assert pareto_k(row) == pytest.approx(arviz.psislw(row, same_tail)[1], abs=1e-3)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("size", [100, 640, 2000, 4000])
def test_the_limit_on_pareto_k_is_that_of_arviz(size):
    draws = np.random.default_rng(0).standard_normal((1, size, 2))
    data = arviz.from_dict(posterior={"x": draws}, log_likelihood={"y": draws})
    assert pareto_k_limit(size) == pytest.approx(arviz.loo(data, reff=1.0).good_k)
