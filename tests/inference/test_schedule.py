import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsej as sej
from tests.known import SV_2007, SV_2007_PRIORS, assert_mean, sp500, sv_grid_filter
from torchsej.filters.results import FilterState
from torchsej.inference.execution import memory
from torchsej.inference.execution.likelihood import Target
from torchsej.inference.execution.schedule import BLOCK, Noise, Schedule
from torchsej.inference.joint_draws import resized

#: Grows by a multiple, shrinks, grows by a fraction, and shrinks again after its last block.
UNEVEN = Schedule(12, (8, 64, 16, 40))

schedules = st.builds(Schedule, st.integers(1, 64), st.lists(st.integers(1, 64), max_size=6).map(tuple))


def sv_target(engine):
    return Target(sej.get_model("sv", priors=SV_2007_PRIORS), engine, torch.device("cpu"))


def at_the_truth(rows):
    return torch.full((rows, 1), SV_2007["sigma"], dtype=torch.float64)


def half_year():
    return torch.tensor(sp500("2007-01", "2007-07").to_numpy())


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_the_likelihood_is_unbiased_on_an_uneven_schedule(engine):
    target, returns = sv_target(engine), half_year()
    points = target.evaluate(at_the_truth(1000), returns, UNEVEN, 0).settled()
    exact = sv_grid_filter(returns.numpy(), **SV_2007)[0].sum()
    assert_mean((points.log_likelihood - exact).exp(), 1.0)
    assert points.state.gathered().log_weights.shape == (1000, 12)
    assert target.particle_steps == 1000 * sum(map(UNEVEN.on, range(len(returns))))


def test_a_filter_gives_the_same_in_chunks_and_day_by_day(monkeypatch):
    target, returns, theta = sv_target("fused"), half_year(), at_the_truth(6)
    whole = target.evaluate(theta, returns, UNEVEN, 0).settled()
    monkeypatch.setattr(memory, "_CPU_CHUNK", 128)
    points = target.evaluate(theta, returns[:BLOCK], UNEVEN, 0).settled()
    for day in returns[BLOCK:].split(1):
        points = target.extend(points, target.bind(theta), day, 0, UNEVEN).settled()
    torch.testing.assert_close(points.log_likelihood, whole.log_likelihood, rtol=0, atol=1e-9)


@pytest.mark.parametrize("particles", [3, 7, 10])
def test_resizing_keeps_each_particles_expected_weight_and_a_dead_filter_dead(particles):
    weights, rows = torch.tensor([0.5, 0.0, 0.05, 0.3, 0.15]), 2001
    log_weights = torch.cat([weights.log().expand(rows - 1, -1), torch.full((1, 5), -torch.inf)])
    labels = torch.eye(5).expand(rows, -1, -1)
    state = FilterState(sej.State(label=labels), log_weights, log_weights, ("label",), 4)
    after = resized(state, particles, (torch.arange(rows, dtype=torch.float64) + 0.5) / (rows - 1))
    held = (after.weights[..., None] * after.values.label).sum(1)
    torch.testing.assert_close(held[:-1].mean(0), weights, rtol=0, atol=1 / rows)
    assert after.log_weights.shape == (rows, particles) and after.log_weights[-1].isneginf().all()


def test_particles_go_to_the_block_with_the_crash_and_buy_more_there_than_spread_evenly():
    target, theta, returns = sv_target("fused"), at_the_truth(200), half_year()
    noise = target.noise(theta, returns, 16, 0)
    schedule = Schedule(16).refined(noise, noise.sd / 2, 4096)
    assert np.argmax(noise.shares) == np.argmax(schedule.blocks) == int(returns.argmin()) // BLOCK
    even = round(schedule.average(len(returns)))
    assert target.noise(theta, returns, schedule, 1).sd < target.noise(theta, returns, even, 1).sd


@given(schedules, st.integers(0, 200), st.integers(1, 200))
def test_stretches_give_each_return_its_m(schedule, start, days):
    stretches = schedule.stretches(start, start + days)
    assert [m for length, m in stretches for _ in range(length)] == [
        schedule.on(time) for time in range(start, start + days)
    ]


@given(schedules, st.integers(2, 400), st.floats(1, 10), st.integers(64, 400), st.integers(0, 99))
def test_refining_only_adds_particles_and_keeps_to_the_limit(schedule, days, sd, most, seed):
    shares = np.random.default_rng(seed).dirichlet(np.full(-(-days // BLOCK), 0.3)) + 1e-12
    refined = schedule.refined(Noise(sd, shares, days), 0.9, most)
    assert all(refined.on(time) >= schedule.on(time) for time in range(days))
    assert refined.average(days) <= most
    assert all(refined.on(time) <= most for time in range(days - 2, days + 2 * BLOCK))
    assert refined is schedule or refined.average(days) >= 1.2 * schedule.average(days)
