"""Requests from the process that runs the sampler, rank 0, to those that only run filters, and the replies.

Messages travel over gloo whatever the device, since a closed connection there is an error at once.
"""

import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed


class PeerError(ConnectionError):
    """Another process of the run has died or failed."""


class Peers:
    """This process's end of a gloo `group`."""

    def __init__(self, group: Any) -> None:
        self._group, self.size = group, distributed.get_world_size(group)
        #: A signal that some other process has had, and wants the run stopped for.
        self.signal = 0

    def send(self, rank: int, message: Any) -> None:
        """Plain values, arrays and tensors."""
        buffer = io.BytesIO()
        _Writer(buffer, protocol=5).dump(message)
        body = torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8)
        with connection(f"Process {rank}"):
            distributed.send(torch.tensor([len(body)]), rank, self._group)
            distributed.send(body, rank, self._group)

    def receive(self, rank: int) -> Any:
        with connection(f"Process {rank}"):
            distributed.recv(length := torch.zeros(1, dtype=torch.int64), rank, self._group)
            distributed.recv(body := torch.empty(int(length), dtype=torch.uint8), rank, self._group)
        return _Reader(io.BytesIO(body.numpy().data)).load()

    def tell(self, method: str, *arguments: Any) -> None:
        """Make one request of every other process, and wait until all have met it."""
        for rank in range(1, self.size):
            self.send(rank, (method, arguments))
        for rank in range(1, self.size):
            self.reply_of(rank)

    def reply_of(self, rank: int) -> Any:
        result, error, signal = self.receive(rank)
        if error:
            raise PeerError(f"Process {rank} failed: {error}")
        self.signal = self.signal or signal
        return result


@contextmanager
def connection(whom: str) -> Iterator[None]:
    """Turn a failed transfer into a `PeerError`."""
    try:
        yield
    except RuntimeError as error:
        raise PeerError(f"{whom} has died or cannot be reached.") from error


def _array(data: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    return np.frombuffer(data, dtype).reshape(shape).copy()


def _tensor(*array: Any) -> Tensor:
    return torch.from_numpy(_array(*array))


class _Writer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, Tensor | np.ndarray):
            return NotImplemented
        build, array = (_tensor, value.numpy(force=True)) if isinstance(value, Tensor) else (_array, value)
        return build, (array.tobytes(), array.dtype.str, array.shape)


class _Reader(pickle.Unpickler):
    """Builds arrays and tensors, and calls nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        if module != __name__ or name not in ("_array", "_tensor"):
            raise pickle.UnpicklingError(f"A message may not hold {module}.{name}.")
        return globals()[name]
