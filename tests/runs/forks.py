"""Commands in real processes. They are forks of the test's, since starting Python would take far longer."""

import multiprocessing
import os
import socket
import sys
from contextlib import nullcontext

import pytest
import torch

from tests.runs.cases import torchsej

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="Forks are safe on Linux only.")
PATIENCE = 180  # seconds, after which a process counts as hanging


class Forks:
    """Starts processes, and leaves none behind."""

    def __init__(self):
        self._started, self._ports = [], []

    def start(self, *words, within=None, environment=()):
        """`torchsej WORDS`, inside the context manager `within`."""

        def command():
            torch.set_num_threads(1)  # a fork has none of its parent's threads
            os.environ.update(environment, OMP_NUM_THREADS="1")
            with within or nullcontext():
                code = torchsej(*words)
            sys.exit(code)

        self._started.append(process := multiprocessing.get_context("fork").Process(target=command))
        process.start()
        return process

    def run(self, *words, **options):
        return exit_code(self.start(*words, **options))

    def port(self):
        """One on loopback that is held for this test, and on which rank 0 can still listen."""
        self._ports.append(held := socket.socket())
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        return held.getsockname()[1]

    def nodes(self, count, *words, within=None):
        """The exit codes of one command on `count` machines, all this one. `within` is by rank."""
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(self.port())}
        words, within = (*words, "--num-nodes", count), within or {}
        ranks = [
            self.start(*words, within=within.get(rank), environment=meeting | {"NODE_RANK": str(rank)})
            for rank in range(count)
        ]
        return list(map(exit_code, ranks))

    def close(self):
        for process in self._started:
            process.kill()
            process.join()
        for held in self._ports:
            held.close()


def exit_code(process):
    process.join(PATIENCE)
    assert process.exitcode is not None, "The process hangs."
    return process.exitcode
