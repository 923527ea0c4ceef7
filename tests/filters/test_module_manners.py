"""A filter behaves as any other module does, and says which argument has the wrong shape, device or dtype."""

import copy
import io
from importlib.resources import files

import pytest
import torch

import torchsej as sej
from tests.known import SV_2007, assert_mean, repeated, sp500
from tests.own_models import LINEAR, Guided, Linear, Networked, kalman, linear_table

TABLE = linear_table(6)


def value_of(pf):
    return pf(TABLE, seed=0).log_likelihood


def test_state_dict_and_deepcopy_carry_the_weights_and_share_nothing():
    pf, fresh = sej.ParticleFilter(Networked(), 16), sej.ParticleFilter(Networked(), 16)
    torch.nn.init.constant_(pf.model.net[1].weight, -1.0)
    assert list(pf.state_dict()) == ["model.net.1.weight"] and value_of(pf) != value_of(fresh)
    torch.save(pf.state_dict(), file := io.BytesIO())
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twin = copy.deepcopy(pf)
    assert value_of(pf) == value_of(fresh) == value_of(twin)
    value_of(twin).backward()
    assert twin.model.net[1].weight.grad is not None and pf.model.net[1].weight.grad is None


def test_double_and_float_move_the_model_with_the_filter():
    pf = sej.ParticleFilter(Networked(), 16)
    for dtype, move in ((torch.float64, pf.double), (torch.float32, pf.float)):
        result = move()(TABLE, seed=0)
        assert result.means["x"].dtype == pf.model.net[1].weight.dtype == dtype
        assert result.log_likelihood.dtype == torch.float64
    assert sej.ParticleFilter(Networked().double(), 16)(TABLE, seed=0).means["x"].dtype == torch.float64


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_autograd_there_is_no_graph_and_the_fused_engine_serves(mode):
    model, returns, network = sej.get_model("sv"), sp500("2007-01", "2007-01"), Networked()
    fused = sej.ParticleFilter(model, 64, "fused")(returns, SV_2007, seed=0).log_likelihood
    p, pf = SV_2007 | {"mu": torch.zeros(1, requires_grad=True)}, sej.ParticleFilter(network, 16)
    with torch.no_grad():
        wanted = value_of(sej.ParticleFilter(network, 16, "fused"))
    with mode():
        assert sej.ParticleFilter(model, 64)(returns, p, seed=0).log_likelihood == fused
        assert (value := value_of(pf)) == wanted and not value.requires_grad


def test_the_seed_governs_dropout_and_eval_turns_it_off():
    pf = sej.ParticleFilter(Networked(dropout=0.5), 16)
    plain, before = value_of(sej.ParticleFilter(Networked(), 16)), torch.get_rng_state()
    assert value_of(pf) == value_of(pf) != plain and torch.equal(torch.get_rng_state(), before)
    assert value_of(pf.eval()) == plain


@pytest.mark.parametrize(
    "options",
    [{}, {"resampling": "soft"}, {"resampling": "optimal-transport"}, {"checkpoint": 2, "truncate": 3}],
)
def test_forward_and_backward_read_no_value_and_stay_on_their_device(options):
    pf = sej.ParticleFilter(Guided(), 8, **options).to("meta")
    p = {name: x.to("meta").requires_grad_() for name, x in repeated(LINEAR, 2).items()}
    result = pf([TABLE[:4], TABLE[:3]], p, seed=0)
    assert result.means["x"].is_meta and result.means["x"].shape == (2, 4, 2)
    result.log_likelihood.sum().backward()
    assert pf.model.gain.grad.is_meta and p["decay"].grad.is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("checkpoint", [0, 4])
def test_cuda_gives_the_kalman_filters_score(checkpoint):
    table, leaf = linear_table(16), torch.tensor(LINEAR["decay"], requires_grad=True)
    decay = torch.full((64,), LINEAR["decay"], device="cuda", requires_grad=True)
    pf = sej.ParticleFilter(Guided(), 2048, checkpoint=checkpoint).cuda()
    pf(table, LINEAR | {"decay": decay}, seed=0).log_likelihood.sum().backward()
    assert_mean(decay.grad.cpu(), torch.autograd.grad(kalman(table, **LINEAR | {"decay": leaf})[0], leaf)[0])


def test_the_package_is_marked_as_typed():
    assert files("torchsej").joinpath("py.typed").is_file()


def _moved_model():
    pf = sej.ParticleFilter(Networked(), 4)
    pf.model.double()
    return pf(TABLE)


def _linear(table=TABLE, params=LINEAR, **arguments):
    return sej.ParticleFilter(Linear(), 4)(table, params, **arguments)


_META = torch.zeros(2, device="meta")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: _linear(torch.zeros(5, 3, device="meta")), "returns is on meta, but the filter is on cpu"),
        (lambda: _linear(params=LINEAR | {"decay": _META}), "Parameter decay is on meta, but the filter"),
        (lambda: _linear(torch.zeros(5, 3, dtype=torch.complex64)), "returns must have a real dtype"),
        (lambda: _linear(params=LINEAR | {"decay": torch.tensor(1j)}), "decay must have a real dtype"),
        (lambda: _linear(torch.zeros(5, 2)), r"returns must .* shape \[T, 3\], with the columns a, b, push"),
        (
            lambda: _linear(params=LINEAR | {"decay": torch.zeros(2, 2)}),
            r"decay .* shape \[N\], not \[2, 2\]",
        ),
        (lambda: _linear(params=torch.zeros(3)), "params must map names to values"),
        (lambda: _linear(state=_linear()), "state must be the `state` of an earlier result"),
        (lambda: _linear(state=_linear(params=repeated(LINEAR, 2)).state), "state holds 2 filters"),
        (lambda: sej.ParticleFilter(Networked(), 4).half()(TABLE), "float32 or float64, not torch.float16"),
        (_moved_model, "model.net.1.weight is torch.float64 on cpu, but the filter is torch.float32"),
        (lambda: sej.ParticleFilter(Linear(), checkpoint=True), "checkpoint must be None or a number"),
        (lambda: sej.ParticleFilter(Linear(), truncate=0), "truncate must be None or a number"),
        (lambda: sej.ParticleFilter(Linear(), softness=0), "softness must be above 0"),
        (lambda: sej.ParticleFilter(Linear(), resampling="transport"), "optimal-transport"),
    ],
)
def test_a_wrong_shape_device_or_dtype_names_the_argument_and_what_was_expected(call, message):
    with pytest.raises(ValueError, match=message):
        call()
