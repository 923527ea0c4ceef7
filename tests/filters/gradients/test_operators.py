"""A filter under `torch.func` and `torch.compile` gives what it gives under plain autograd."""

import pytest
import torch
from torch import func

import torchsej as sej
from tests.known import SV_2007, sp500
from tests.own_models import Networked, linear_table

RETURNS = sp500("2007-02", "2007-03")
SIGMAS = torch.tensor([0.2, 0.3])


def objective(engine="auto", returns=RETURNS):
    pf = sej.ParticleFilter(sej.get_model("sv"), 64, engine)

    def value(sigma, returns=returns):
        params = SV_2007 | {"sigma": sigma}
        first = pf(returns[:20], params, seed=0)
        last = pf(returns[20:], params, seed=0, state=first.state)
        return (first.log_likelihood + last.log_likelihood + last.means["log_variance"][:, -1]).sum()

    return value


def plainly(value, point):
    result = value(leaf := point.clone().requires_grad_())
    return torch.autograd.grad(result, leaf)[0], result.detach()


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_grad_and_vmap_in_either_order(engine):
    value = objective(engine)
    gradients, values = map(torch.stack, zip(*(plainly(value, x) for x in SIGMAS), strict=True))
    torch.testing.assert_close(func.vmap(func.grad_and_value(value))(SIGMAS), (gradients, values))
    torch.testing.assert_close(func.grad(lambda x: func.vmap(value)(x).sum())(SIGMAS), gradients)


def test_vmap_over_series_and_a_gradient_in_the_returns():
    value, series = objective(), torch.tensor(RETURNS.to_numpy()) * torch.tensor([[1.0], [-2.0]])
    wanted = [plainly(lambda y: value(SIGMAS[0], y), y)[0] for y in series]
    torch.testing.assert_close(
        func.vmap(func.grad(value, 1), (None, 0))(SIGMAS[0], series), torch.stack(wanted)
    )


def test_weights_may_be_passed_as_arguments():
    pf, table = sej.ParticleFilter(Networked(), 64), linear_table(12)
    pf(table, seed=0).log_likelihood.backward()
    weights = {name: x.detach() for name, x in pf.named_parameters()}
    found = func.grad(lambda x: func.functional_call(pf, x, table, {"seed": 0}).log_likelihood.sum())(weights)
    torch.testing.assert_close(found, {name: x.grad for name, x in pf.named_parameters()})


def test_second_and_forward_derivatives_are_refused():
    with pytest.raises(NotImplementedError, match="no second derivative"):
        func.grad(func.grad(objective()))(SIGMAS[0])
    with pytest.raises(NotImplementedError, match="no forward-mode"):
        func.jacfwd(objective())(SIGMAS[0])


def test_a_bad_parameter_is_named_under_a_transform_too():
    with pytest.raises(ValueError, match=r"sigma = -0\.2 is outside"):
        func.vmap(objective())(-SIGMAS)


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_compiled_as_one_graph(backend):
    value = objective(returns=torch.tensor(RETURNS.to_numpy()))
    wanted, options = plainly(value, SIGMAS[0]), {"fullgraph": True, "backend": backend}
    torch.testing.assert_close(plainly(torch.compile(value, **options), SIGMAS[0]), wanted)
    torch.testing.assert_close(torch.compile(func.grad(value), **options)(SIGMAS[0]), wanted[0])


def test_a_compiled_filter_keeps_its_dates_follows_its_weights_and_draws_new_seeds():
    pf, table = sej.ParticleFilter(Networked(), 64), linear_table(12)
    compiled = torch.compile(pf, fullgraph=True, backend="aot_eager")
    for _ in range(2):
        pf.model.net[1].weight.data += 0.5
        results = [run(table, seed=0) for run in (compiled, pf)]
        assert results[0].to_frame().equals(results[1].to_frame()) and results[0].engine == "fused"
        torch.testing.assert_close(
            *(torch.autograd.grad(x.log_likelihood, list(pf.parameters())) for x in results)
        )
    assert compiled(table).log_likelihood != compiled(table).log_likelihood
