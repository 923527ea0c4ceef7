"""The kernels compile for GPUs that are not here, and `torchsej doctor` reports on them.

The interpreter accepts code that the compiler refuses, and a process has only one of the two.
"""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.filters.engines.gpu.pretend import pretend_gpu
from torchsej.cli.main import main
from torchsej.filters.engines.gpu import availability
from torchsej.models.registry import get_model, model_names

needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="needs Triton")

_TWISTED = """
import torch, torchsej as sej
from tests.known import SE_PAPER, SV_2007, sp500
from torchsej.filters.engines.gpu.offline import launches
for name, params in (("sv", SV_2007), ("se-m1", SE_PAPER)):
    launch = launches(sej.get_model(name), params, torch.tensor(sp500("2008", "2008")[:16].to_numpy()), 1024)
    print(*(launch["twisted"].compile(capability).spills for capability in (80, 90)))
"""
_OTHERS = """
import torch, torchsej as sej
from tests.known import SE_PAPER, SV_2007
from tests.own_models import LINEAR, Guided, linear_table
from tests.filters.engines.test_fused import FUNCTIONS, Probe
from torchsej.filters.engines.periods import Periods
from torchsej.filters.particle_filter import filtering_of
from torchsej.filters.engines.gpu.engine import TritonEngine
for pf, params, returns in (
    (sej.ParticleFilter(Guided(), 20), LINEAR, linear_table(6).to_numpy()),
    (sej.ParticleFilter(sej.get_model("sv"), 200, auxiliary=True), SV_2007, [0.0, torch.nan, 0.0, 0.0, 0.0]),
    (sej.ParticleFilter(sej.get_model("se-m1"), 16384, proposal="bootstrap"), SE_PAPER, [0.0]),
    (sej.ParticleFilter(Probe(lambda x, _: {k: f(x) for k, f in FUNCTIONS.items()}), 1), {"x": 1}, [0.0]),
):
    filtering, returns = filtering_of(pf), Periods.of(pf.model, torch.tensor(returns))
    engine = TritonEngine(filtering.traced(p := filtering.bind(params), returns))
    print(engine.filter_launch(filtering.settings, p, [returns], None, [0], True).compile(80).instructions)
"""


_LAUNCHED = """
import torch, triton, torchsej as sej
from unittest.mock import Mock
from tests.known import SV_2007
from torchsej.tracing.gpu.compilation import GPUTarget
from torchsej.filters.engines.gpu.offline import launches
answers = {"get_current_device": 0, "get_current_stream": 0, "get_current_target": GPUTarget("cuda", 80, 32)}
triton.runtime.driver.set_active(Mock(**{f"{name}.return_value": x for name, x in answers.items()}))
for days, particles in ((16, 128), (5, 1)):
    returns = torch.linspace(-0.02, 0.02, days)
    for launch in launches(sej.get_model("sv"), SV_2007, returns, particles).values():
        print(launch.kernel.warmup(**launch.arguments, **launch.options, grid=(1,)).hash)
"""


def python(*words, code=0):
    environment = {name: x for name, x in os.environ.items() if name != "TRITON_INTERPRET"}
    root = Path(__file__).parents[4]
    done = subprocess.run([sys.executable, *words], cwd=root, env=environment, capture_output=True, text=True)
    assert done.returncode == code, done.stderr
    return done.stderr if code else done.stdout


@needs_triton
def test_sv_and_se_m1_compile_without_spills():
    """As twisted filters, whose code has all of a plain one's."""
    assert python("-c", _TWISTED).split() == ["0"] * 4


@needs_triton
@pytest.mark.slow
@pytest.mark.parametrize("name", model_names())
def test_every_model_compiles(name):
    found = json.loads(
        python("-m", "torchsej", "doctor", "--model", name, "--compile-for", "80", "90", "--json")
    )
    plain = [x["capability"] for x in found["kernels"] if x["kernel"] == "plain"]
    assert plain == ([] if get_model(name).finite_states else [80, 90])
    assert all(0 < x["registers"] <= 255 and x["instructions"] > 100 for x in found["kernels"])
    assert name != "se-m1" or [x["spills"] for x in found["kernels"]] == [0] * 6


@needs_triton
@pytest.mark.slow
def test_gaps_vectors_an_auxiliary_filter_and_every_function_compile():
    assert [int(count) > 100 for count in python("-c", _OTHERS).split()] == [True] * 4


@needs_triton
@pytest.mark.slow
def test_a_launch_compiles_one_binary_whatever_the_sizes():
    """Through Triton's own launcher, up to the call of the driver."""
    hashes = python("-c", _LAUNCHED).split()
    assert len(set(hashes)) == 3 and hashes[:3] == hashes[3:]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "message"), [("", "TRITON_INTERPRET=1"), ("sys.modules['triton'] = None", "without Triton")]
)
def test_the_engine_says_what_it_lacks_on_the_cpu(before, message):
    program = f"import sys; {before}\nimport torchsej as sej; from tests.known import SV_2007\n"
    error = python(
        "-c", program + "sej.ParticleFilter(sej.get_model('sv'), 8, 'triton')([0.0], SV_2007)", code=1
    )
    assert (message if find_spec("triton") else "without Triton") in error.splitlines()[-1]


def test_doctor_reports_each_device(capsys, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(availability, "obstacle", lambda *_: "run without Triton")
    with pretend_gpu(multiprocessors=1):
        assert main(["doctor", "--model", "sv", "--particles", "16", "--json"]) == 0
    cpu, gpu = json.loads(capsys.readouterr().out)["devices"]
    assert (cpu["engine"], gpu["engine"], gpu["device"]) == ("fused", "torch", "cuda:0")
    assert "without Triton" in gpu["check"] and cpu["steps_per_second"] > 0


@pytest.mark.parametrize("words", [["--particles", "0"], ["--compile-for", "12"], ["--model", "sv1"]])
def test_doctor_refuses_bad_arguments(words, capsys):
    assert main(["doctor", *words]) == 2 and words[1] in capsys.readouterr().err
