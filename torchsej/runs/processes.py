"""Join a cluster's processes in a process group, through Lightning."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import distributed

from torchsej.inference.execution.ranks import RankError, Ranks
from torchsej.runs.cluster import Cluster


@contextmanager
def joined(cluster: Cluster) -> Iterator[Ranks]:
    """This process's place among the others. They meet on the CPU, wherever their filters run."""
    if cluster.size == 1:
        yield Ranks()
        return
    from lightning.fabric import Fabric
    from lightning.fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
    from lightning.fabric.strategies import DDPStrategy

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
        try:
            with warnings.catch_warnings(action="ignore"):
                fabric = Fabric(
                    accelerator="cpu",
                    strategy=DDPStrategy(process_group_backend="gloo"),
                    devices=cluster.devices,
                    num_nodes=cluster.nodes,
                    plugins=TorchElasticEnvironment() if cluster.elastic else LightningEnvironment(),
                )
                fabric.launch()
            stack.callback(distributed.destroy_process_group)
        except distributed.DistError as error:
            raise RankError(f"The {cluster.size} processes could not meet: {error}") from None
        yield Ranks(fabric.global_rank, fabric.world_size)
