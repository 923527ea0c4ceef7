"""Join a cluster's processes through Lightning. Rank 0 runs the sampler and writes; the rest serve it."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from torch import distributed

from torchsej.filters.particle_filter import ParticleFilter
from torchsej.inference.execution.ranks import PeerError, Peers
from torchsej.inference.execution.shard import Shard
from torchsej.inference.methods.registry import resolve_device
from torchsej.runs.cluster import Cluster
from torchsej.runs.settings import MODEL_SETTINGS, model_of
from torchsej.runs.stopping import StoppedError, deferred_signals
from torchsej.threads import torch_threads


@contextmanager
def leading(cluster: Cluster, device: str, config: dict[str, Any]) -> Iterator[tuple[Peers, torch.device]]:
    """Rank 0's end, once every other rank has built the run's model."""
    with _joined(cluster, device) as (peers, own):
        peers.tell("model", {key: config[key] for key in MODEL_SETTINGS})
        try:
            yield peers, own
        except StoppedError:
            _dismiss(peers)
            raise
        _dismiss(peers)


def serve(cluster: Cluster, device: str, named: str | None) -> None:
    """Answer rank 0 until it has finished. A signal is passed on to it, so that it writes a checkpoint."""
    with _joined(cluster, device) as (peers, own), deferred_signals() as alarm, torch_threads(1):
        while (request := peers.receive(0))[0] != "end":
            (method, arguments), result = request, None
            try:
                if method == "model":
                    model = model_of(arguments[0], named)
                elif method == "begin":
                    model.load_state_dict(arguments[1])
                    shard = Shard(ParticleFilter(model, engine=arguments[0]).to(own))
                else:
                    result = getattr(shard, method)(*arguments)
            except Exception as error:
                if method != "exchange":  # else rank 0 may be waiting for particles, and would not listen
                    peers.send(0, (None, f"{type(error).__name__}: {error}", 0))
                raise
            peers.send(0, (result, None, alarm.signal))


def _dismiss(peers: Peers) -> None:
    for rank in range(1, peers.size):
        with suppress(PeerError):  # nothing is lost any more
            peers.send(rank, ("end", ()))


@contextmanager
def _joined(cluster: Cluster, device: str) -> Iterator[tuple[Peers, torch.device]]:
    kind = resolve_device(device).type
    cluster.wait_for_children()
    with ExitStack() as stack:
        if cluster.listener is not None:
            host, port = cluster.listener.getsockname()
            store = distributed.TCPStore(
                host, port, is_master=True, wait_for_workers=False, master_listen_fd=cluster.listener.detach()
            )
            stack.callback(store.num_keys)  # which keeps it open until the end
        if "OMP_NUM_THREADS" not in os.environ:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(max(1, torch.get_num_threads() // cluster.devices))
        logging.getLogger("lightning.fabric").setLevel(logging.ERROR)
        environment = TorchElasticEnvironment() if cluster.elastic else LightningEnvironment()
        try:
            with warnings.catch_warnings(action="ignore"):
                fabric = Fabric(
                    accelerator=kind,
                    strategy="ddp",
                    devices=cluster.devices,
                    num_nodes=cluster.nodes,
                    plugins=environment,
                )
                fabric.launch()
            stack.callback(distributed.destroy_process_group)
            fabric.barrier()  # NCCL wants every rank in its first operation
            group = distributed.new_group(backend="gloo") if kind == "cuda" else None
        except distributed.DistError as error:
            raise PeerError(f"The {cluster.size} processes could not meet: {error}") from None
        yield Peers(group), fabric.device
