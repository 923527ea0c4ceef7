"""A traced graph against the torch code that it was traced from. Nothing here is compiled."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributions import (
    Bernoulli,
    Categorical,
    LowRankMultivariateNormal,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    Poisson,
)
from torch.nn import functional

import torchsej as sej
from torchsej.filters.engines.engine import Settings
from torchsej.filters.engines.traced_model import TracedModel
from torchsej.models.noise import unvalidated_distributions
from torchsej.tracing.graph import PRIMITIVES, UntraceableError

MATRIX = torch.tensor([[0.0, 2.0, -1.0], [0.5, 0.3, 1.0], [-1.5, 0.7, 0.2]])
PARTICLES = 40


class Reporting(sej.Model):
    """Reports `function(model, x, p)` of a state of three elements, a parameter `a` and a covariate `c`."""

    covariates = ("c",)

    def __init__(self, function, width=4):
        super().__init__()
        self.function = function
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.layer, self.cell = nn.Linear(3, 4), nn.GRUCell(3, 3)
            layers = nn.Linear(1, width), nn.ReLU(inplace=True), nn.Linear(width, width), nn.Linear(width, 1)
            self.network = nn.Sequential(*layers)

    def initial(self, p, noise):
        return sej.State(x=noise.sample(Normal(torch.zeros(1, 1, 3), 1.0)))

    def step(self, p, state, y, noise):
        return state.replace(found=self.function(self, state.x, p)), torch.zeros_like(y)


def assert_faithful(model, seed=0):
    x = torch.randn(1, PARTICLES, 3, generator=torch.Generator().manual_seed(seed))
    p, table = sej.Params(a=torch.tensor([[0.7]])), torch.tensor([[0.1, -2.0], [0.1, 0.4]])
    traced = TracedModel(model, Settings(), p)
    inputs = {"parameter": traced.parameters(p)[0], "column": traced.columns(table)[1], "state": x[0].T}
    graph = traced.steps[0]
    values = graph.evaluate(
        PRIMITIVES,
        lambda leaf: inputs[leaf.op][leaf.value] if leaf.op in inputs else torch.tensor(leaf.value),
    )
    found = traced.unpack(torch.stack([values[k].expand(1, PARTICLES) for k in graph.fields], 1)).found
    with unvalidated_distributions():
        wanted = model.function(model, x, p.replace(c=table[1:, 1:]))
    torch.testing.assert_close(found, wanted.float().expand_as(found), rtol=2e-4, atol=2e-4)
    return traced


def assigned(_, x, p):
    result = torch.zeros_like(x)
    result[..., 0] = x[..., 1] * p.a
    result[..., 1:] += x[..., :2]
    result[..., [0, 2]] = 2 * result[..., :2]
    result[result < 0] = 0.5
    return result


def added_in_place(model, x, p):
    level = model.network(p.c)
    level += p.a
    return level * x[..., 0]


def covariance(x):
    return MATRIX @ MATRIX.T + torch.diag_embed(x.exp())


def label(x):
    return (x[..., 0] > 0).long() + (x[..., 1] > 0)


FUNCTIONS = {
    "products": lambda _, x, p: (
        torch.einsum("ij,nmj->nmi", MATRIX, x) + x @ MATRIX + (x @ MATRIX[0])[..., None]
    ),
    "assignments": assigned,
    "a sum in place": added_in_place,
    "activations": lambda m, x, p: sum(
        f(m.layer(x))
        for f in (
            functional.silu,
            functional.gelu,
            functional.elu,
            functional.leaky_relu,
            functional.softsign,
        )
    ),
    "a recurrent cell": lambda m, x, p: m.cell(x.reshape(-1, 3), x.reshape(-1, 3).flip(1)).reshape(x.shape),
    "reductions": lambda _, x, p: (
        x.softmax(-1).cumsum(-1).prod(-1) + x.std(-1) + x.norm(dim=-1) + x.argmax(-1)
    ),
    "rounding": lambda _, x, p: x % 0.7 + (2 * x).round() + x.ceil() + x.long() + x.cos() + x.asinh(),
    "a row by label": lambda _, x, p: MATRIX[label(x)] + x.gather(-1, label(x)[..., None]),
    "normal": lambda _, x, p: MultivariateNormal(x, covariance(x)).log_prob(x * x),
    "precision": lambda _, x, p: MultivariateNormal(x, precision_matrix=covariance(x)).log_prob(x * x),
    "low rank": lambda _, x, p: LowRankMultivariateNormal(x, MATRIX[:, :1], x.exp()).log_prob(x * x),
    "pivoting": lambda _, x, p: (
        torch.linalg.solve(MATRIX * x.exp()[..., None], x) + (MATRIX * p.a[..., None, None]).inverse()[..., 0]
    ),
    "determinants": lambda _, x, p: (MATRIX * x[..., None]).det() + covariance(x).logdet(),
    "mixture": lambda _, x, p: MixtureSameFamily(Categorical(logits=x), Normal(x, x.exp())).log_prob(p.a),
    "discrete": lambda _, x, p: (
        Bernoulli(logits=x).log_prob(x.sign().relu()) + Poisson(x.exp()).log_prob(x.abs().ceil())
    ),
    "any function of a covariate": lambda _, x, p: x * torch.special.bessel_j0(p.c)[..., None],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_graph_computes_what_torch_does(name):
    assert_faithful(Reporting(FUNCTIONS[name]))


MOVES = [
    lambda x: x.flip(-1),
    lambda x: x.roll(1, -1),
    lambda x: x.mT.contiguous().mT,
    lambda x: torch.cat([x[..., 2:], x[..., :2].tanh()], -1),
    lambda x: (x[..., None] * x[..., None, :]).tril().sum(-1).tanh(),
    lambda x: x.clone().mul_(0.5).add_(x[..., :1]),
    lambda x: x.permute(2, 0, 1).reshape(3, -1).T.reshape(x.shape),
    lambda x: torch.stack(x.unbind(-1)[::-1]).movedim(0, -1).detach(),
    lambda x: torch.where(x > x.mean(-1, keepdim=True), x, x @ MATRIX),
]


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(MOVES), min_size=2, max_size=5), st.integers(0, 100))
def test_any_chain_of_views_and_copies_is_followed(moves, seed):
    def chain(_, x, p):
        for move in moves:
            x = move(x)
        return x

    assert_faithful(Reporting(chain), seed)


def test_a_network_of_covariates_alone_stays_out_of_the_graph_and_keeps_its_gradient():
    model = Reporting(lambda m, x, p: x[..., 0] * m.network(p.c), width=256)
    traced, table = assert_faithful(model), torch.tensor([[0.0, 0.3], [0.0, -1.0]])
    assert len(traced.steps[0].nodes) < 10
    found, wanted = traced.columns(table)[:, 2].sum(), model.network(table[:, 1:]).sum()
    weight = model.network[0].weight
    torch.testing.assert_close(*(torch.autograd.grad(x, weight)[0] for x in (found, wanted)))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda m, x, p: torch.where(x > 9, x.mean(1, keepdim=True), x), "mean.dim across particles"),
        (lambda m, x, p: x.flip(1), "across particles"),
        (lambda m, x, p: x[:, -1:], "across particles"),
        (lambda m, x, p: x * p.a.sum(), "across particles"),
        (lambda m, x, p: x / x.shape[1], "number of particles"),
        (lambda m, x, p: functional.dropout(x), "dropout"),
        (lambda m, x, p: x * m.layer.bias[0].item(), "Python branch"),
        (lambda m, x, p: x.sort(-1).values, "sort"),
        (lambda m, x, p: m.network(x[..., :1]), "operations on each particle"),
    ],
)
def test_what_a_graph_cannot_hold_is_refused_by_name(function, cause):
    with pytest.raises(UntraceableError, match=cause):
        assert_faithful(Reporting(function, width=128))
