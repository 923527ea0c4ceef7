"""A model's filters as the samplers' target."""

import pytest
import torch

import torchsej as sej
from tests.known import SV_2007, SV_2007_PRIORS, assert_mean, sp500, sv_grid_filter
from torchsej.filters.engines.periods import Periods
from torchsej.filters.picking import resized
from torchsej.filters.results import FilterState
from torchsej.inference.execution import memory
from torchsej.inference.execution.likelihood import FilterTarget
from torchsej.inference.execution.ranks import Ranks
from torchsej.inference.sampling.climbing import Landscape
from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.target import Estimator, evaluated, extended

TRUTH = torch.tensor([SV_2007["sigma"]], dtype=torch.float64)


def sv_target(engine):
    target = FilterTarget(sej.get_model("sv", priors=SV_2007_PRIORS), engine, torch.device("cpu"), Ranks())
    target.periods = Periods.of(target.model, torch.tensor(sp500("2007-01", "2007-07").to_numpy()))
    return target


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_the_likelihood_is_unbiased_when_it_looks_ahead_and_then_goes_on_with_other_ms(engine):
    target = sv_target(engine)
    points = evaluated(target, TRUTH.expand(1000, 1), 60, Estimator(8, TRUTH * 2, 50), 0)
    for time, particles in ((90, 64), (100, 12), (140, 40)):
        points = extended(target, points, time, Estimator(particles, TRUTH, 60), 1)
    exact = sv_grid_filter(target.returns[:140].numpy(), **SV_2007)[0].sum()
    assert_mean((points.settled().log_likelihood - exact).exp(), 1.0)
    assert points.memory.gathered().log_weights.shape == (1000, 40)
    assert target.particle_steps == 1000 * (60 * 8 + 30 * 64 + 10 * 12 + 40 * 40)


def test_an_estimate_sees_no_return_after_its_time():
    (ours, theirs), estimator = (sv_target("fused"), sv_target("fused")), Estimator(32, TRUTH, 60)
    theirs.returns[60:] *= -3
    assert torch.equal(*(x.evaluate(TRUTH.expand(4, 1), 60, estimator, 0)[0] for x in (ours, theirs)))


def test_a_filter_gives_the_same_in_chunks_and_day_by_day(monkeypatch):
    target, theta, estimator = sv_target("fused"), TRUTH.expand(6, 1), Estimator(40, TRUTH, 100)
    whole = extended(target, evaluated(target, theta, 100, estimator, 0), 130, estimator, 1)
    monkeypatch.setattr(memory, "_CPU_CHUNK", 128)
    points = evaluated(target, theta, 100, estimator, 0)
    for time in range(101, 131):
        points = extended(target, points, time, estimator, 1)
    assert torch.equal(points.log_target(), whole.log_target())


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


class Share(Ranks):
    """One process's part, with zeros for the others'."""

    def summed(self, part):
        return part


def test_a_gradient_does_not_depend_on_the_processes():
    def found(ranks):
        target = sv_target("fused")
        target.ranks, theta = ranks, TRUTH * torch.tensor([[0.5], [1.0], [2.0]])
        return torch.column_stack(target.gradient(theta, 100, Estimator(32, TRUTH, 100), 0))

    assert torch.equal(sum(found(Share(rank, 4)) for rank in range(4)), found(Ranks()))


@pytest.mark.parametrize("hide", [None, torch.Tensor.detach, lambda x: torch.from_numpy(x.numpy())])
def test_scouts_get_the_slope_whether_or_not_the_model_has_a_gradient(hide, monkeypatch):
    class Opaque(type(sej.get_model("sv"))):
        def prepare(self, p):
            return super().prepare(p.replace(sigma=hide(p.sigma)) if hide else p)

    monkeypatch.setattr(FilterTarget, "smooth", True)
    target = FilterTarget(Opaque(priors=SV_2007_PRIORS), "fused", torch.device("cpu"), Ranks())
    target.periods = Periods.of(target.model, torch.tensor(sp500("2007-01", "2007-07").to_numpy()))
    coordinates = Coordinates.unbounded(target.bounds)
    z, width = coordinates.forward(TRUTH[None]), 0.1
    landscape = Landscape(target, coordinates, 100, Estimator(256, TRUTH, 100), 0)
    slopes = landscape.survey(z.expand(64, 1), torch.full((64, 1, 1), width**-2).double())[1]
    sides = z + torch.tensor([[-width], [width]])
    sigmas, returns = coordinates.inverse(sides)[:, 0].tolist(), target.returns[:100].numpy()
    heights = [sv_grid_filter(returns, **SV_2007 | {"sigma": x})[0].sum() for x in sigmas]
    assert_mean(slopes, float((torch.tensor(heights) + coordinates.log_jacobian(sides)).diff()) / (2 * width))
