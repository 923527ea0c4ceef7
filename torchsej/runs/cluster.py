"""The processes of a run: how many, which one this is, and starting this machine's others.

Loads no torch, so that the others start while the first is still importing it.
"""

import os
import re
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Self


@dataclass
class Cluster:
    """`devices` processes on each of `nodes` machines."""

    devices: int = 1
    nodes: int = 1
    rank: int = 0
    #: Whether torchrun has started them all.
    elastic: bool = False
    #: Rank 0's port, where they meet. Torch's own would listen on every address of the machine.
    listener: socket.socket | None = None
    children: list[subprocess.Popen[bytes]] = field(default_factory=list)

    @classmethod
    def of(cls, devices: int | None, nodes: int | None) -> Self:
        """The cluster that the flags describe, with the variables that torchrun or the user has set."""
        for flag, value in (("--devices", devices), ("--num-nodes", nodes)):
            if value is not None and value < 1:
                raise ValueError(f"{flag} must be at least 1, not {value}.")
        if "TORCHELASTIC_RUN_ID" in os.environ:
            here, world = int(os.environ["LOCAL_WORLD_SIZE"]), int(os.environ["WORLD_SIZE"])
            if devices not in (None, here) or nodes not in (None, world // here):
                raise ValueError(
                    f"torchrun started {here} processes on each of {world // here} machines. "
                    "Leave out --devices and --num-nodes."
                )
            return cls(here, world // here, int(os.environ["RANK"]), elastic=True)
        devices, nodes = devices or 1, nodes or 1
        if nodes == 1:
            return cls(devices)
        node, host, port = (os.environ.get(name, "") for name in ("NODE_RANK", "MASTER_ADDR", "MASTER_PORT"))
        if not (
            node.isdecimal() and int(node) < nodes and host and port.isdecimal() and 0 < int(port) < 2**16
        ):
            raise ValueError(
                f"With --num-nodes {nodes}, set MASTER_ADDR and MASTER_PORT to an address of the first "
                f"machine, and NODE_RANK from 0 to {nodes - 1}, on every machine. Or use torchrun."
            )
        return cls(devices, nodes, int(node) * devices)

    @property
    def size(self) -> int:
        return self.devices * self.nodes

    @contextmanager
    def started(self, model: str | None) -> Iterator[None]:
        """Start this machine's other processes, and end them when the block ends."""
        with ExitStack() as stack:
            if self.size > 1 and not self.elastic:
                stack.enter_context(_environment(self._meeting(stack) | {"LOCAL_RANK": "0"}))
                words = [self.devices, self.nodes, model or ""]
                for local_rank in range(1, self.devices):
                    # It imports from where we do. Without -P, that would be the working directory first.
                    child = subprocess.Popen(
                        [sys.executable, "-P", "-m", "torchsej.runs.worker", *map(str, words)],
                        env=os.environ
                        | {"LOCAL_RANK": str(local_rank), "PYTHONPATH": os.pathsep.join(sys.path)},
                        stdin=subprocess.PIPE,  # it ends when this closes, as it does if we are killed
                        stdout=subprocess.PIPE,
                    )
                    self.children.append(stack.enter_context(child))
                    stack.callback(child.kill)
            yield

    def wait_for_children(self) -> None:
        """Wait for the line that each prints once it has loaded, and raise if one has died instead."""
        for local_rank, child in enumerate(self.children, 1):
            if not (child.stdout and child.stdout.readline()) or child.poll() is not None:
                raise ConnectionError(f"Process {self.rank + local_rank} died as it started.")

    def _meeting(self, stack: ExitStack) -> dict[str, str]:
        """Open rank 0's port, and give the variables that lead torch to it."""
        if self.nodes == 1:
            host, port, variables = "127.0.0.1", 0, {"NODE_RANK": "0"}
        else:
            host, port, variables = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]), {}
        if not re.fullmatch(r"[\d.]+", host):  # a name may stand for one address here and another elsewhere
            return variables
        if self.rank == 0:
            try:
                self.listener = stack.enter_context(socket.create_server((host, port)))
            except OSError as error:
                raise ValueError(
                    f"Cannot listen on {host}:{port}: {error.strerror}. MASTER_ADDR must be an address of "
                    "the machine with NODE_RANK 0, and MASTER_PORT a free port."
                ) from None
            port = self.listener.getsockname()[1]
        loopback = [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]
        if host.startswith("127.") and loopback:
            variables["GLOO_SOCKET_IFNAME"] = loopback[0]
        # As under torchrun, every rank joins a store that is already there.
        return variables | {
            "MASTER_ADDR": host,
            "MASTER_PORT": str(port),
            "TORCHELASTIC_USE_AGENT_STORE": "True",
        }


_running: ContextVar[Cluster | None] = ContextVar("cluster", default=None)


@contextmanager
def launched(devices: int | None, nodes: int | None, model: str | None) -> Iterator[Cluster]:
    """The cluster that is asked for, with its processes running, or the one that a command has started.

    With nothing asked for it is one process, even under torchrun, whose ranks may be at different work.
    """
    if (cluster := _running.get()) is not None or (devices is None and nodes is None):
        yield cluster or Cluster()
        return
    cluster = Cluster.of(devices, nodes)
    if cluster.devices > 1 and not cluster.elastic and (model or "").startswith("__main__:"):
        raise ValueError(f"The other processes cannot import {model}. Put it in a module, or use torchrun.")
    with cluster.started(model):
        token = _running.set(cluster)
        try:
            yield cluster
        finally:
            _running.reset(token)


@contextmanager
def _environment(changes: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
