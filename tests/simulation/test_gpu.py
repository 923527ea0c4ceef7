"""The GPU's kernel for paths against the CPU's, which has the same random numbers."""

import pytest
import torch

import torchsej as sej
from tests.filters.engines.gpu.test_compilation import python
from tests.models.test_every_model import typical
from tests.simulation.test_walk import column, draws
from torchsej.models.noise import TorchNoise
from torchsej.models.registry import model_names
from torchsej.models.risk_neutral.form import Step
from torchsej.simulation.risk_neutral import LOG_PRICE, price_paths_of
from torchsej.simulation.traced_walk import Move
from torchsej.simulation.walk import walk

pytest.importorskip("triton")
from torchsej.simulation import gpu
from torchsej.tracing.gpu.compilation import INTERPRETED

DEVICE = "cpu" if INTERPRETED else "cuda"


def scaled(p, state, noise, factor):
    return {"sum": factor * state.sum + p.a}


def walked(device, engine, moves):
    p, state = sej.Params(a=column(0.5, 40).to(device)), {"sum": column(1).to(device)}
    options = {"at": [1, len(moves)], "seed": 0, "paths": 70, "antithetic": True, "engine": engine}
    return walk(sej.Model(), moves, p, state, **options)


def test_every_draw_and_a_change_of_step_are_the_cpu_kernels():
    moves = [Move(draws), Move(scaled, (2.0,)), Move(scaled, (2.0,)), Move(scaled, (0.1,))]
    found, wanted = walked(DEVICE, "triton", moves), walked("cpu", "fused", moves)
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-5, check_device=False)


def test_a_kernel_that_disagrees_is_not_used(monkeypatch):
    monkeypatch.setattr(gpu, "_CHECKED", set())
    monkeypatch.setattr(gpu, "_run", lambda schedule, chunk: schedule.record.fill_(1))
    with pytest.raises(ValueError, match="differ from the CPU's"):
        walked(DEVICE, "triton", [Move(scaled, (2.0,))] * 2)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x == "heston" else pytest.mark.slow) for x in model_names()]
)
def test_every_form_gives_the_cpu_kernels_prices(name):
    model, params = typical(name, 1)
    form, p = model.risk_neutral(), model.bind(params)
    state = model.initial(p, TorchNoise((1, 1), torch.Generator().manual_seed(0), torch.float64, "cpu"))
    p = form.change_measure(p.replace(**{x: column(0) for x in form.premia}))

    def on(device, engine):
        given = (
            sej.Params({k: x.to(device) for k, x in p.items()}),
            {k: state[k].to(device) for k in form.states()},
        )
        steps = [Step(model.dt, 0.0, 0.0, 1.0)] * 3
        return price_paths_of(form, *given, steps, at=[3], paths=128, seed=0, engine=engine)[LOG_PRICE].cpu()

    torch.testing.assert_close(on(DEVICE, "triton"), on("cpu", "fused"), rtol=0, atol=1e-6)


_COMPILE = """
from tests.simulation.test_gpu import gpu, test_every_form_gives_the_cpu_kernels_prices
import tests.simulation.test_gpu as tests
def compiled(kernel, schedule, chunks):
    print(gpu.launches(schedule, chunks[0]())[0].compile(80).spills)
    gpu.CpuKernel().run(schedule, chunks)
gpu.GpuKernel.run, tests.DEVICE = compiled, "cpu"
for name in ("gjr", "se-m1"):
    test_every_form_gives_the_cpu_kernels_prices(name)
"""


@pytest.mark.slow
def test_it_compiles_for_a_gpu_without_spills():
    assert python("-c", _COMPILE).split() == ["0"] * 2
