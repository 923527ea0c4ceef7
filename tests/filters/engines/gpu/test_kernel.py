"""The Triton kernel, on a GPU if there is one and otherwise in Triton's interpreter.

It has the CPU kernel's random numbers, so the two agree but for rounding, until that rounding sends one
particle to another parent. From then on they differ by some of their Monte Carlo error.
"""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchsej as sej
from tests.filters.engines.gpu.pretend import pretend_gpu
from tests.filters.engines.test_fused import FUNCTIONS, Probe
from tests.known import SE_PAPER, SV_2007, repeated, sp500
from tests.models.test_every_model import typical
from tests.own_models import LINEAR, Guided, linear_table
from tests.quadrature import normal
from torchsej.filters import devices
from torchsej.filters.engines.periods import Periods
from torchsej.filters.look_ahead import grid_states
from torchsej.filters.particle_filter import filtering_of
from torchsej.models.registry import model_names

pytest.importorskip("triton")
from torchsej.filters.engines.gpu import checking, source
from torchsej.filters.engines.gpu.engine import TritonEngine
from torchsej.tracing.gpu import compilation

pytestmark = pytest.mark.filterwarnings("error:The triton engine")
DEVICE = "cpu" if compilation.INTERPRETED else "cuda"
PARTICLE_MODELS = [name for name in model_names() if not sej.get_model(name).finite_states]
slow = pytest.mark.slow


def days(count):
    return sp500("2008-09-02", "2008-12-31")[:count]


@pytest.fixture
def unchecked(monkeypatch):
    """The check at first use has tests of its own, and would double the time of the others."""
    monkeypatch.setattr(checking, "_compare", lambda *_: False)


@pytest.fixture
def first_use(monkeypatch):
    monkeypatch.setattr(checking, "_FINDINGS", {})


def on_both(model, particles, returns, params, **options):
    cpu = sej.ParticleFilter(model, particles, "fused", **options)(returns, params, seed=1)
    gpu = sej.ParticleFilter(model, particles, "triton", **options).to(DEVICE)(returns, params, seed=1)
    assert (cpu.engine, gpu.engine) == ("fused", "triton")
    return cpu, gpu


def assert_same_paths(cpu, gpu):
    close = {"rtol": 2e-3, "atol": 1e-4, "equal_nan": True, "check_device": False}
    torch.testing.assert_close(gpu.increments, cpu.increments, **close)
    torch.testing.assert_close(gpu.ess, cpu.ess, **close)
    torch.testing.assert_close(gpu.means, cpu.means, **close)
    alive = cpu.log_likelihood.isfinite()
    assert (gpu.state.ancestors.cpu() == cpu.state.ancestors)[alive].float().mean() > 0.95


@pytest.mark.parametrize(
    ("name", "particles", "twisted"),
    [
        pytest.param(name, particles, twisted, marks=() if quick else slow)
        for name in PARTICLE_MODELS
        for particles in (100, 700)
        for twisted in (False, True)
        for quick in [(name, particles, twisted) in (("sv", 700, True), ("se-m1", 100, False))]
    ],
)
def test_every_model_agrees_with_the_cpu_kernel(name, particles, twisted, unchecked):
    (model, params), returns = typical(name, 1), days(3)
    cpu, gpu = on_both(model, particles, returns, params, twisted=twisted, ess_threshold=1.0)
    if not twisted:
        assert_same_paths(cpu, gpu)
    # The twisted kernels' tables differ in rounding, which moves a few of their particles.
    others = sej.ParticleFilter(model, particles, twisted=twisted)(returns, typical(name, 64)[1], seed=2)
    assert abs(gpu.log_likelihood.cpu() - cpu.log_likelihood) < others.log_likelihood.std() / 2 + 1e-4


@pytest.mark.parametrize("particles", [40, pytest.param(16384, marks=slow)])
def test_the_table_and_the_sort_are_the_cpu_kernels(particles, unchecked):
    """With two axes. The sort is seen in the first ancestors that it chooses, from one and the same cloud."""
    model = sej.get_model("se-m1")
    returns = Periods.of(model, torch.tensor(days(8).to_numpy()))
    cpu, gpu = (
        filtering_of(sej.ParticleFilter(model, particles, engine, twisted=True).to(device))
        for engine, device in (("fused", "cpu"), ("triton", DEVICE))
    )
    p, there = cpu.bind(SE_PAPER), gpu.bind(SE_PAPER)
    ahead, state = cpu.look_ahead(p, returns), cpu.advance(p, returns[:7], None, 0).state
    assert len(ahead.axes) == 2
    moved = state.mapped(lambda x: x.to(DEVICE))
    expected = cpu.advance(p, returns[7:], state, 0, look_ahead=ahead)
    found = gpu.advance(there, returns[7:].to(DEVICE), moved, 0, look_ahead=ahead)
    assert (found.state.ancestors.cpu() == expected.state.ancestors).float().mean() > 0.8
    assert abs(found.log_likelihood.cpu() - expected.log_likelihood) < 1e-3
    if particles > 40:
        nodes = grid_states(ahead.axes, sej.State({name: state.values[name] for name in state.carried}))
        table = cpu.engine_for(p, returns).look_ahead_table(cpu.settings, p, returns[:3], ahead.axes, nodes)
        given = (
            there,
            returns[:3].to(DEVICE),
            ahead.axes,
            sej.State({k: x.to(DEVICE) for k, x in nodes.items()}),
        )
        other = TritonEngine(gpu.traced(there, given[1])).look_ahead_table(gpu.settings, *given)
        assert (other.cpu() - table).abs().max() <= 4 and table.float().std() > 100


def test_a_stale_price_is_skipped_as_on_the_cpu(unchecked):
    cpu, gpu = on_both(sej.get_model("sv"), 40, [0.01, 0.0, 0.0, 0.0, 0.02], SV_2007)
    assert_same_paths(cpu, gpu)
    assert (gpu.increments[0].abs() < 1e-6).tolist() == [False, False, False, True, False]


def test_vectors_weights_covariates_gaps_and_batches(unchecked):
    table = linear_table(6)
    with torch.no_grad():
        assert_same_paths(*on_both(Guided(), 20, [table[:4], table[4:]], LINEAR, resampling="stratified"))


@slow
@pytest.mark.parametrize(
    ("name", "options"),
    [("sv", {"auxiliary": True}), ("se-m1", {"proposal": "bootstrap"}), ("bates", {"proposal": "bootstrap"})],
)
def test_auxiliary_filters_and_gamma_and_poisson_draws(name, options, unchecked):
    model, params = typical(name, 1)
    returns = days(5).mask(np.arange(5) == 2)
    assert_same_paths(*on_both(model, 70, returns, params, ess_threshold=0.95, **options))


@slow
def test_every_function_agrees_with_torch(unchecked):
    model = Probe(lambda x, _: {name: function(x) for name, function in FUNCTIONS.items()})
    found, expected = (
        dict(
            sej.ParticleFilter(model, 1, engine)
            .to(DEVICE)([0.0], {"x": [-30, -0.7, 0, 1e-3, 1.5, 40]})
            .state.values
        )
        for engine in ("triton", "torch")
    )
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5, equal_nan=True, check_dtype=False)


def test_a_filter_of_zero_likelihood_stops_and_leaves_the_others_alone(unchecked):
    params = repeated(SE_PAPER, 2) | {"omega": torch.tensor([5.0, -0.057])}  # the first is not admissible
    cpu, gpu = on_both(sej.get_model("se-m1"), 5, days(1), params)
    assert gpu.log_likelihood[0] == -math.inf
    assert_same_paths(cpu, gpu)


def test_results_depend_on_no_chunk_of_filters_or_of_dates(unchecked):
    filtering = filtering_of(
        sej.ParticleFilter(sej.get_model("sv"), 30, "triton", ess_threshold=1).to(DEVICE)
    )
    returns = torch.tensor(days(3).to_numpy(), device=DEVICE)
    whole = filtering.advance(filtering.bind(repeated(SV_2007, 2)), returns, None, 5)
    first = filtering.advance(p := filtering.bind(SV_2007), returns[:1], None, 5, keys=np.array([1]))
    rest = filtering.advance(p, returns[1:], first.state, 5, keys=np.array([1]))
    assert torch.equal(torch.cat([first.increments, rest.increments], 1), whole.increments[1:])
    assert torch.equal(rest.state.log_weights, whole.state.log_weights[1:])


@pytest.mark.skipif(not compilation.INTERPRETED, reason="watches the interpreter")
@pytest.mark.parametrize("options", [{"twisted": True}, {"auxiliary": True}, {}], ids=str)
@pytest.mark.parametrize(("name", "particles"), [("sv", 20), pytest.param("heston", 530, marks=slow)])
def test_no_address_is_written_and_read_between_barriers_or_out_of_bounds(
    name, particles, options, unchecked, monkeypatch
):
    """The interpreter runs a program's threads in step, so it would show neither fault by itself."""
    from triton.runtime.interpreter import InterpreterBuilder

    read, written, arrays, barriers = set(), set(), [], []

    def watch(method, own, place):
        original = getattr(InterpreterBuilder, method)

        def watched(self, pointers, *rest, **named):
            addresses = pointers.data[rest[place].data.astype(bool)].ravel()
            assert any(((start <= addresses) & (addresses < end)).all() for start, end in arrays)
            new = addresses.tolist()
            assert written.isdisjoint(new) and (own is read or read.isdisjoint(new))
            assert own is read or len(set(new)) == len(new)
            own.update(new)
            return original(self, pointers, *rest, **named)

        monkeypatch.setattr(InterpreterBuilder, method, watched)

    def barrier(*_):
        barriers.append(len(written))
        read.clear()
        written.clear()

    def run(launch, device, original=compilation.Launch.run):
        barrier()
        tensors = [x for x in launch.arguments.values() if isinstance(x, torch.Tensor)]
        arrays[:] = [(x.data_ptr(), x.data_ptr() + x.nbytes) for x in tensors]
        original(launch, device)

    watch("create_masked_load", read, 0)
    watch("create_masked_store", written, 1)
    monkeypatch.setattr(InterpreterBuilder, "create_barrier", barrier)
    monkeypatch.setattr(compilation.Launch, "run", run)
    model, params = typical(name, 1)
    sej.ParticleFilter(model, particles, "triton", ess_threshold=1, **options)(days(2), params, seed=0)
    assert max(barriers) >= particles


def small_filter():
    return sej.ParticleFilter(sej.get_model("sv"), 100, "triton").to(DEVICE)


def test_a_sound_kernel_is_checked_once(first_use, monkeypatch):
    assert small_filter()(days(1), SV_2007).engine == "triton"
    monkeypatch.setattr(checking, "_compare", lambda *_: 1 / 0)
    assert small_filter()(days(1), SV_2007).engine == "triton"


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (lambda x: x.apply("exp") * 2, "its log-likelihood was"),
        (lambda x: x.apply("nothing"), "did not compile"),
    ],
)
def test_a_faulty_kernel_gives_way_with_one_warning(wrong, cause, first_use, monkeypatch):
    monkeypatch.setitem(source._OPERATIONS, "exp", wrong)
    monkeypatch.setattr("torchsej.filters.engines.gpu.engine.step_function", source.step_function.__wrapped__)
    pf = small_filter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = [pf(days(3), SV_2007, seed=0) for _ in range(2)]
    assert len(caught) == 1 and cause in str(caught[0].message)
    eager = sej.ParticleFilter(pf.model, 100, "torch").to(DEVICE)(days(3), SV_2007, seed=0)
    assert all(x.engine == "torch" and torch.equal(x.increments, eager.increments) for x in results)


@slow
@pytest.mark.parametrize("name", ["sv", "se-m1", "bates", "garch"])
def test_the_check_raises_no_false_alarm_on_a_crash_at_draws_from_the_prior(name, monkeypatch):
    """At its size on a GPU, with the CPU kernel standing in."""
    monkeypatch.setattr(checking, "_KERNEL_FILTERS", 32)
    monkeypatch.setattr(checking, "_DAYS", 16)
    model = sej.get_model(name)
    returns = Periods.of(model, torch.tensor(sp500("1987-10-12", "1987").to_numpy()))
    for particles in (3, 256):
        filtering = filtering_of(sej.ParticleFilter(model, particles))
        p = filtering.bind(model.sample_prior(1, particles))
        for ahead in (None, filtering.sorting(p, returns)):
            settings = replace(filtering.settings, look_ahead=ahead)
            assert checking._compare(filtering.engine_for(p, returns), settings, p, returns)


def test_a_kernel_that_does_not_repeat_itself_gives_way(first_use, monkeypatch):
    def unsteady(self, settings, *given):
        result = checking.TorchEngine(self.traced.model, torch.float32).advance(settings, *given)
        return replace(result, increments=result.increments + 1e-9 * next(calls))

    calls = iter(range(9))
    monkeypatch.setattr(TritonEngine, "advance", unsteady)
    with pytest.warns(UserWarning, match="two different results"):
        assert small_filter()(days(3), SV_2007).engine == "torch"


@pytest.mark.parametrize(
    ("options", "message"),
    [({"particles": 70_000}, "more than 65,535 particles"), ({"resampling": "residual"}, "residual")],
)
def test_what_the_kernel_cannot_do_is_refused(options, message):
    with pytest.raises(ValueError, match=f"The triton engine cannot .*{message}"):
        sej.ParticleFilter(sej.get_model("sv"), engine="triton", **options).to(DEVICE)(days(1), SV_2007)


@slow
def test_a_gpu_takes_the_kernel_and_a_day_on_it_reads_nothing(first_use):
    with pretend_gpu() if compilation.INTERPRETED else pytest.skip("has a real GPU") as gpu:
        model, returns = sej.get_model("sv"), torch.tensor(days(3).to_numpy())
        assert devices.device_for("auto", model, returns, devices.Workload(4096, 128, 1e6)).type == "cuda"
        filtering = filtering_of(sej.ParticleFilter(model, 100).cuda())
        p, returns = filtering.bind(SV_2007), returns.cuda()
        filtering.advance(p, returns[:1], None, 0)
        gpu.reads.clear()
        result = filtering.advance(p, returns[:1], None, 0)
        assert result.engine == "triton" and result.increments.is_cuda
        assert gpu.reads.total() <= 1, gpu.reads  # whether the return is missing


def exact_sv_evidence(returns, alphas):
    """With alpha uniform over a grid's range, by quadrature over it and over the log variance."""
    h, step = np.linspace(-25, 5, 400, retstep=True)
    beta, sigma, likelihoods = SV_2007["beta"], SV_2007["sigma"], []
    for alpha in alphas:
        law = normal(h, alpha / (1 - beta), sigma**2 / (1 - beta**2)) * step
        transition = normal(h, alpha + beta * h[:, None], sigma**2) * step
        for y in returns:
            law = law @ transition * normal(y, 0, np.exp(h))
        likelihoods.append(law.sum())
    return math.log(np.mean(likelihoods))


@slow
@pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")
def test_learn_gives_the_exact_evidence():
    model, returns = sej.get_model("sv", priors=SV_2007 | {"alpha": "Uniform(-1, 0)"}), days(3)
    exact = exact_sv_evidence(returns, np.linspace(-1, 0, 201)[1::2])
    small = {"draws": 32, "particles": 100, "max_particles": 100, "closing_check": False}
    posterior = sej.learn(model, returns, engine="triton", device=DEVICE, seed=0, **small)
    others = [
        sej.learn(model, returns, engine="fused", seed=seed, **small).log_evidence for seed in range(20)
    ]
    print(posterior.log_evidence, exact, np.std(others), others[0], posterior.diagnostics)
    assert posterior.diagnostics["resamplings"] > 0
    assert abs(posterior.log_evidence - exact) < 3 * np.std(others) < 0.7
