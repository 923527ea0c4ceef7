"""Several processes, over gloo on loopback."""

import io
import json
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import pytest
import torch

import torchsej as sej
from tests.runs.cases import (
    METROPOLIS,
    PMMH,
    SHORT,
    SMALL,
    UPDATE,
    assert_same,
    contents,
    exit_code,
    torchsej,
    watched_filters,
)
from tests.runs.forks import PATIENCE, on_linux
from torchsej.inference.execution.filters import Filters
from torchsej.inference.execution.ranks import Ranks
from torchsej.runs.checkpoint import Checkpoint
from torchsej.runs.cluster import Cluster

pytestmark = on_linux
ROOT = Path(__file__).parents[2]
KILLED = -9  # by SIGKILL, a name that Windows lacks


def in_a_move(after):
    return lambda calls: calls[-1][1] > after


@contextmanager
def accounted(path):
    """Write down a process's particle-steps."""
    with watched_filters() as calls:
        yield
    path.write_text(json.dumps(sum(n * days * m for n, days, m in calls)))


every_sampler = pytest.mark.parametrize(
    "method", [SMALL, METROPOLIS, PMMH], ids=["importance", "metropolis", "pmmh"]
)


@every_sampler
def test_two_processes_share_the_work_and_give_what_one_does(method, learned, forks, tmp_path, capfd):
    alone, folder = learned(*SHORT, *method), tmp_path / "two"
    capfd.readouterr()
    within = {rank: accounted(tmp_path / f"{rank}.json") for rank in range(2)}
    assert forks.nodes(2, "learn", *SHORT, *method, "--out", folder, "--json", within=within) == [
        exit_code(alone),
        0,
    ]
    assert_same(folder, alone)
    summary = json.loads(capfd.readouterr().out)  # of which there is one
    assert len(list((folder / "tensorboard").iterdir())) == 1

    steps = [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2)]
    # Three chains are shared two to one.
    assert sum(steps) == summary["particle_steps"] and min(steps) > (0.3 if method is PMMH else 0.4) * sum(
        steps
    )


@every_sampler
def test_a_run_outlives_its_processes_and_resumes_with_any_number(method, learned, forks, tmp_path, capfd):
    alone, folder = learned(*SHORT, *method), tmp_path / "run"
    soon = in_a_move(10) if method is not PMMH else lambda calls: len(calls) == 12
    told = {2: watched_filters(soon)}  # one rank's SIGTERM stops them all, with a checkpoint
    assert forks.nodes(3, "learn", *SHORT, *method, "--out", folder, within=told) == [143] * 3

    for victim, codes in ((1, [2, KILLED]), (0, [KILLED, 2])):
        capfd.readouterr()
        dying = {victim: watched_filters(lambda calls: len(calls) == 3, signal.SIGKILL)}
        assert forks.nodes(2, "resume", folder, within=dying) == codes
        message = capfd.readouterr().err
        assert "process of the run has died" in message and "Traceback" not in message
        assert ("torchsej resume" in message) == bool(victim)

    count = 1 if method is PMMH else 2
    assert forks.nodes(count, "resume", folder) == [exit_code(alone), 0][:count]
    assert_same(folder, alone)


@pytest.mark.parametrize(
    ("method", "fault", "message"),
    [
        ((Ranks, "merged"), lambda *_: signal.raise_signal(signal.SIGKILL), "has died"),
        ((Ranks, "merged"), lambda *_: int("a fault"), "has died"),
        ((Filters, "particles_at"), lambda *_: int("a fault"), "a fault"),
    ],
    ids=["killed in a collective", "failing in a collective", "failing"],
)
def test_no_process_waits_for_one_that_has_failed(method, fault, message, forks, tmp_path, capfd):
    within = {1: patch.object(*method, fault)}
    codes = forks.nodes(3, "learn", *SHORT, *SMALL, "--out", tmp_path / "run", within=within)
    printed = capfd.readouterr().err
    assert codes[::2] == [2, 2] and codes[1] != 0 and message in printed and "Traceback" not in printed


def test_an_update_is_shared_too_and_with_nothing_new_all_go_home(unchecked, forks):
    run, whole = unchecked
    for _ in range(2):
        assert forks.nodes(2, "update", run, *UPDATE) == [0, 0]
    assert_same(run, whole)


def test_devices_starts_the_other_process_which_imports_nothing_from_where_it_runs(
    run, forks, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    monkeypatch.chdir(tmp_path)
    (tmp_path / "torch.py").write_text("raise SystemExit")
    assert forks.run("learn", *SHORT, *SMALL, "--devices", 2, "--out", "two") == 0
    assert_same(tmp_path / "two", run)


def test_the_checkpoint_that_the_other_ranks_are_sent_holds_no_code():
    torch.save({"format_version": 2, "weights": os.getcwd}, sent := io.BytesIO())
    with pytest.raises(ValueError, match="holds more than tensors") as refusal:
        Checkpoint.from_bytes(sent.getvalue())
    assert isinstance(refusal.value.__cause__, pickle.UnpicklingError)


MEETING = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "x", "NODE_RANK": "0"}
TORCHRUN = {"TORCHELASTIC_RUN_ID": "a", "LOCAL_WORLD_SIZE": "2", "WORLD_SIZE": "2", "RANK": "0"}


@pytest.mark.parametrize(
    ("words", "environment", "message"),
    [
        (["--devices", 0], {}, "--devices must be at least 1"),
        (["--checkpoint-every", 0], {}, "must be positive"),
        (["--num-nodes", 2], {"NODE_RANK": ""}, "set MASTER_ADDR"),
        (["--num-nodes", 2], MEETING, "set MASTER_ADDR"),
        (["--devices", 3], TORCHRUN, "Leave out --devices"),
        (["--model", "merton", "--method", "particle-learning"], TORCHRUN, "runs in one process"),
    ],
)
def test_an_impossible_cluster_is_refused_before_anything_is_written(
    words, environment, message, tmp_path, capsys
):
    with patch.dict(os.environ, environment):
        assert torchsej("learn", *SHORT, *words, "--out", tmp_path / "run") == 2
    assert message in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_a_port_that_is_taken_is_named(run, capsys):
    before = contents(run)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        with patch.dict(os.environ, MEETING | {"MASTER_PORT": port}):
            assert torchsej("resume", run, "--num-nodes", 2) == 2
    assert f"Cannot listen on 127.0.0.1:{port}" in capsys.readouterr().err and contents(run) == before


@contextmanager
def signalled(children, send):
    """In a process group of its own. `send` is called in a move, and the children's ids are written down."""
    os.setpgrp()
    wait = Cluster.wait_for_children

    def noted(cluster):
        children.write_text(" ".join(str(child.pid) for child in cluster.children))
        wait(cluster)

    def once(calls):
        if sum(days > 10 for _, days, _ in calls) == 1 and calls[-1][1] > 10:
            send()

    with patch.object(Cluster, "wait_for_children", noted), watched_filters(once):
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    ("send", "code"),
    [
        (lambda: os.killpg(os.getpid(), signal.SIGINT), 130),  # as a terminal does
        (lambda: signal.raise_signal(signal.SIGKILL), KILLED),
    ],
    ids=["ctrl-c", "killed"],
)
def test_the_processes_that_devices_starts_end_with_the_first(send, code, run, forks, tmp_path, capfd):
    folder, children = tmp_path / "run", tmp_path / "children"
    within = signalled(children, send)
    assert forks.run("learn", *SHORT, *SMALL, "--devices", 2, "--out", folder, within=within) == code
    assert has_ended(int(children.read_text())) and "Traceback" not in capfd.readouterr().err
    assert code == KILLED or len(sej.load_run(folder).returns) >= 10
    assert torchsej("resume", folder) == 0
    assert_same(folder, run)


def has_ended(pid):
    deadline = time.monotonic() + PATIENCE
    with suppress(FileNotFoundError, ProcessLookupError):
        while Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z":
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)
    return True


# torchrun's own store would listen on every address. It shares one that its process already has on the port.
TORCHRUN_ON_LOOPBACK = """
import socket, sys
from torch.distributed import TCPStore, run
listener = socket.create_server(("127.0.0.1", 0))
host, port = listener.getsockname()
store = TCPStore(
    host, port, is_master=True, wait_for_workers=False, multi_tenant=True, master_listen_fd=listener.detach()
)
run.main([f"--master-addr={host}", f"--master-port={port}", f"--local-addr={host}", *sys.argv[1:]])
"""


@pytest.mark.slow
def test_torchrun_with_a_users_own_model(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from torchsej.models.builtin.stochastic_volatility import StochasticVolatility\n"
        "class Mine(StochasticVolatility): pass\n"
    )
    words = ["learn", *SHORT, *SMALL, "--model", "mine:Mine", "--json", "--out", "two"]
    result = subprocess.run(
        [sys.executable, "-c", TORCHRUN_ON_LOOPBACK, "--nproc-per-node=2", "-m", "--", "torchsej", *words],
        env=os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["model"] == "mine:Mine"
    assert torchsej("learn", *SHORT, *SMALL, "--out", tmp_path / "one") == 0
    for name in ("parameters.csv", "states.csv", "evidence.csv"):
        assert (tmp_path / "two" / name).read_bytes() == (tmp_path / "one" / name).read_bytes()


ADDRESSES = "10.231.0.1", "10.231.0.2"


@pytest.fixture
def namespaces():
    """Two new network namespaces, joined by a veth pair and to nothing else."""

    def ip(*words):
        if not shutil.which("ip") or subprocess.run(["ip", *words], capture_output=True).returncode:
            pytest.skip("Network namespaces need iproute2 and the right to make them.")

    first, second = names = [f"torchsej-{os.getpid()}-{rank}" for rank in range(2)]
    with ExitStack() as stack:
        for name in names:
            ip("netns", "add", name)
            stack.callback(subprocess.run, ["ip", "netns", "delete", name], check=True)
        ip("-n", first, "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", second)
        for name, address in zip(names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "wire")
            for link in ("lo", "wire"):
                ip("-n", name, "link", "set", link, "up")
        yield names


@pytest.mark.slow
def test_torchrun_across_two_network_namespaces(namespaces, run, tmp_path):
    nodes = []
    with ExitStack() as stack:
        for rank, (name, address) in enumerate(zip(namespaces, ADDRESSES, strict=True)):
            (home := tmp_path / str(rank)).mkdir()  # the machines share no folder
            torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", f"--node-rank={rank}"]
            meeting = [f"--master-addr={ADDRESSES[0]}", "--master-port=29500", f"--local-addr={address}"]
            words = ["-m", "--", "torchsej", "learn", *SHORT, *SMALL, "--out", "two"]
            node = subprocess.Popen(
                ["ip", "netns", "exec", name, *torchrun, *meeting, *words],
                env=os.environ
                | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "wire", "OMP_NUM_THREADS": "1"},
                cwd=home,
            )
            nodes.append(stack.enter_context(node))
            stack.callback(node.terminate)  # torchrun then ends its worker
        assert [node.wait(PATIENCE) for node in nodes] == [0, 0]
    assert_same(tmp_path / "0" / "two", run)
    assert not list((tmp_path / "1").iterdir())
