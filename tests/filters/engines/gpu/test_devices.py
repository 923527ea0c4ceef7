"""Every method keeps to its device and seldom waits for it, and `auto` picks the faster place."""

import math
import warnings

import pytest
import torch
from torch.distributions import Normal, StudentT

import torchsej as sej
from tests.filters.engines.gpu.pretend import GPU, pretend_gpu
from tests.known import SV_2007, sp500
from torchsej.filters import devices
from torchsej.filters.devices import Workload, device_for
from torchsej.filters.engines.gpu import availability
from torchsej.inference.execution import memory
from torchsej.inference.execution.ranks import Ranks
from torchsej.inference.methods.registry import learner_class, workload
from torchsej.inference.options import METHODS, method_options
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.observations.series import Observations
from torchsej.runs.checkpoint import Checkpoint
from torchsej.runs.cluster import Cluster
from torchsej.runs.posterior import wrapped
from torchsej.runs.work import Work
from torchsej.threads import torch_threads

pytestmark = pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning", "ignore:The triton engine")

_PRIORS = {
    "mu": "Uniform(-1, 1)",
    "sigma": "InverseGamma(5, 1)",
    "jump_rate": "Gamma(2, 1)",
    "jump_sd": "Beta(2, 50)",
}
_FEW = {"particles": 8, "max_particles": 8}
_CASES = {
    "resample-move": {"draws": 16, **_FEW},
    "pmmh": {"chains": 2, "warmup": 20, "iterations": 8, **_FEW},
    "particle-learning": {"draws": 64, "closing_check": False},
    "pot": {"particles": 8},
    "mle": {"draws": 16, "iterations": 2, **_FEW},
    "svi": {"draws": 8, "iterations": 20, **_FEW},
}


class Weighted(sej.Model):
    """A log variance whose level is a torch weight."""

    def __init__(self, **options):
        super().__init__(**options)
        self.level = torch.nn.Parameter(torch.tensor([[-9.0]]))

    def default_priors(self):
        return {"mu": Normal(0.0, 0.01)}

    def initial(self, p, noise):
        return sej.State(h=noise.normal())

    def transition(self, p, state, noise):
        return sej.State(h=0.9 * state.h + 0.3 * noise.sample(StudentT(5.0)))

    def observation(self, p, state):
        return Normal(p.mu, torch.exp((self.level + state.h) / 2))

    def derived(self, p, state):
        return {"volatility": torch.exp((self.level + state.h) / 2) * math.sqrt(252)}


@pytest.fixture
def gpu(monkeypatch):
    """One without Triton, whose interpreter would be far too slow for whole runs."""
    monkeypatch.setattr(availability, "obstacle", lambda *_: "run without Triton")
    with pretend_gpu() as mode:
        yield mode


def test_the_pretend_gpu_refuses_and_counts(gpu):
    x = torch.ones(3, device="cuda")
    assert (x * torch.tensor(2.0)).device == GPU and x.cpu().device.type == "cpu"
    for mistake in (lambda: x + torch.ones(3), lambda: torch.ones(3)[x.long()], x.numpy):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    with pytest.raises(RuntimeError, match="generator"):
        torch.rand(3, generator=torch.Generator(), device="cuda")
    float(x.cumsum(0)[-1])
    assert gpu.reads.total() == 2 and gpu.unordered.total() == 1


@pytest.mark.parametrize(
    "method",
    [pytest.param(x, marks=pytest.mark.slow if x in ("pot", "pmmh", "svi") else ()) for x in METHODS],
)
def test_every_method_keeps_to_its_device_and_adds_in_a_fixed_order(method, gpu):
    model, returns = Weighted(), sp500("2007", "2007")[:4]
    if method == "particle-learning":
        model, returns = sej.get_model("merton", priors=_PRIORS), sp500("2007", "2007")[35:45]
    elif method == "pot":
        model, returns = sej.get_model("sejd"), sp500("2007", "2007")[:120]
    posterior = sej.learn(model, returns, method=method, device="cuda", seed=0, **_CASES[method])
    assert gpu.reads and not gpu.unordered
    assert all(x.is_cpu for own in (model, posterior.model) for x in own.parameters())
    assert posterior.state.log_weights.is_cpu and all(x.is_cpu for x in posterior.params.values())


@pytest.mark.parametrize(("name", "method"), [("se-m1", "resample-move"), ("merton-sv", "particle-learning")])
def test_a_day_makes_few_copies_to_the_host(name, method, gpu):
    options = method_options(method, {"draws": 128} | ({} if method == "particle-learning" else _FEW))
    learner, counts = learner_class(method)(sej.get_model(name), options, 0, GPU, Ranks()), []
    for progress in learner.run(Observations.of(sp500("2007", "2007")[:30])):
        if (
            progress.date
            and progress.scalars["sampler/ess"] > 64
            and not progress.scalars.get("sampler/sweeps")
        ):
            counts.append(gpu.reads.total() / len(progress.each()))  # for each day with no renewal
        gpu.reads.clear()
        if len(counts) == 3:
            break
    assert 0 < min(counts[1:]) <= 12


def test_noise_draws_on_its_device_without_waiting(gpu):
    noise = TorchNoise((2, 3), torch.Generator("cuda"), torch.float32, GPU)
    with unvalidated_distributions():
        assert noise.sample(StudentT(5.0)).is_cuda and not gpu.reads


def test_a_gpu_without_triton_says_once_that_it_is_slow(gpu):
    pf = sej.ParticleFilter(sej.get_model("sv"), 8).cuda()
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert {pf([0.01], SV_2007).engine for _ in range(2)} == {"torch"}
    assert len(caught) == 1 and "without Triton" in str(caught[0].message)


def chosen(work, name="se-m1", threads=2):
    with torch_threads(threads), pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "available_threads", lambda: threads)
        returns = torch.tensor(sp500("1980", "2012").to_numpy())
        return device_for("auto", sej.get_model(name), returns, work).type


def default(method, **options):
    return workload(method, method_options(method, options))


def test_auto_never_takes_an_eager_gpu_over_the_cpu_kernel(gpu):
    with pytest.warns(UserWarning, match="without Triton, so the CPU is used"):
        assert chosen(default("resample-move", draws=8192)) == "cpu"
    assert chosen(default("particle-learning"), "merton") == "cpu"
    assert chosen(Workload(4096, 1024, engine="torch")) == "cuda"
    assert chosen(Workload(8, 128, engine="torch")) == "cpu"


def test_several_processes_take_gpus_only_if_each_has_one_that_runs_the_kernel(gpu):
    model, returns, options = sej.get_model("se-m1"), sp500("1980", "2012"), {"draws": 8192}
    saved = Checkpoint({"method": "resample-move"}, options, Observations(returns))
    work = Work(wrapped, Cluster(devices=2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "capacity", lambda _: 1e12)
        patch.setattr(torch.cuda, "device_count", lambda: 2)
        with pytest.warns(UserWarning, match="without Triton, so the CPU is used"):
            assert work.placed(saved, model).device.type == "cpu"
        patch.setattr(devices, "_kernel_runs", lambda *_: True)
        assert work.placed(saved, model).device.type == "cuda"
        patch.setattr(torch.cuda, "device_count", lambda: 1)
        assert work.placed(saved, model).device.type == "cpu"


def test_auto_takes_the_gpu_kernel_for_many_filters_only(gpu, monkeypatch):
    monkeypatch.setattr(devices, "_kernel_runs", lambda *_: True)
    assert chosen(default("resample-move")) == "cuda"
    assert chosen(default("resample-move"), threads=64) == "cpu"
    assert chosen(default("resample-move", engine="fused")) == "cpu"
    assert chosen(default("resample-move"), "switching-gbm") == "cpu"
    assert chosen(default("pmmh"), threads=8) == chosen(Workload(1, 16384)) == "cpu"
