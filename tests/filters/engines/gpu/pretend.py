"""A pretend GPU, on which code runs with real numbers and under CUDA's rules.

Every tensor is on the CPU, and those that were sent to "cuda" are marked. A torch function mode refuses what
CUDA would refuse, counts the times that the host would wait for the device, and notes the sums that CUDA adds
in no fixed order.
"""

import traceback
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torchsej

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose"}
_READS |= {"nonzero", "unique", "unique_consecutive", "masked_select", "bincount"}
_UNORDERED = {"cumsum", "bincount", "scatter_add", "index_add"}
_TAKE_ANY_MIX = {"copy_", "broadcast_tensors", "expand_as", "view_as", "_has_compatible_shallow_copy_type"}
_TAKE_NO_SCALAR = {"stack", "cat", "searchsorted", "index_select", "gather"}
_PACKAGE = str(Path(torchsej.__file__).parent)


def on_gpu(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "on_gpu", False)


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.place = GPU if torch.device(device).type == "cuda" else CPU

    device = property(lambda self: self.place)


class PretendGpu(TorchFunctionMode):
    """`reads` and `unordered` count by the package's line that was at work."""

    def __init__(self):
        super().__init__()
        self.reads, self.unordered = Counter(), Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if name == "__get__" and func.__self__ in (Tensor.device, Tensor.is_cuda, Tensor.is_cpu):
            there = on_gpu(args[0])
            return {"device": GPU if there else CPU, "is_cuda": there, "is_cpu": not there}[
                func.__self__.__name__
            ]
        if name in ("to", "cpu", "cuda", "type_as", "as_tensor") and isinstance(args[0], Tensor):
            return self._moved(name, args[0], [*args[1:], *kwargs.values()], kwargs.get("copy", False))
        if name in ("device", "_parse_to", "__set__", "untyped_storage"):
            return func(*args, **kwargs)
        given = tree_leaves((args, kwargs))
        tensors = [x for x in given if isinstance(x, Tensor)]
        there = any(map(on_gpu, tensors))
        if there and name not in _TAKE_ANY_MIX:
            self._check(name, args, tensors)
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type != "meta":
            there, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", CPU
        for generator in (x for x in given if isinstance(x, torch._C.Generator)):
            if (generator.device.type == "cuda") != there and not _in_backward():
                raise RuntimeError(f"{name} was given a generator of another device")
        result = func(*args, **kwargs)
        if there:
            inputs = {id(x.untyped_storage()) for x in tensors}
            for x in tree_leaves(result):
                if isinstance(x, Tensor) and id(x.untyped_storage()) not in inputs:
                    x.untyped_storage().on_gpu = True
        return result

    def _check(self, name, args, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert a cuda tensor to numpy")
        indexing = name in ("__getitem__", "__setitem__")
        indices = [x for x in tree_leaves(args[1]) if isinstance(x, Tensor)] if indexing else []
        if name in _READS or any(x.dtype == torch.bool and on_gpu(x) for x in indices):
            self.reads[_caller()] += 1
        if name.rstrip("_") in _UNORDERED and tensors[-1].is_floating_point():
            self.unordered[_caller()] += 1
        if indexing and on_gpu(args[0]):  # its indices may be on the host, and so may what a slice is given
            tensors = [x for x in tensors if indices and not any(x is index for index in indices)]
        strangers = [x for x in tensors if not on_gpu(x) and (x.ndim or name in _TAKE_NO_SCALAR)]
        if strangers and name not in ("grad", "backward") and not _in_backward():
            raise RuntimeError(f"{name} expected all tensors on one device, but found cuda:0 and cpu")

    def _moved(self, name, tensor, options, copy):
        there, dtype = {"cpu": False, "cuda": True}.get(name, on_gpu(tensor)), tensor.dtype
        for option in options:
            if isinstance(option, Tensor):
                there, dtype = on_gpu(option), option.dtype
            elif isinstance(option, str | torch.device):
                there = torch.device(option).type == "cuda"
            elif isinstance(option, torch.dtype):
                dtype = option
        if on_gpu(tensor) and not there:
            self.reads[_caller()] += 1
        result = tensor.to(dtype, copy=copy or there != on_gpu(tensor))
        result.untyped_storage().on_gpu = there
        return result


def _in_backward():
    """Autograd's own tensors bear no mark."""
    return torch._C._current_graph_task_id() != -1


def _caller():
    for frame, line in traceback.walk_stack(None):
        if frame.f_code.co_filename.startswith(_PACKAGE):
            return f"{frame.f_code.co_filename.removeprefix(_PACKAGE)}:{line}"
    return "outside the package"


@contextmanager
def pretend_gpu(multiprocessors=108):
    """Inside the block torch finds one GPU."""
    mode, backward = PretendGpu(), torch.autograd._engine_run_backward
    properties = SimpleNamespace(
        name="Pretend", total_memory=2**34, multi_processor_count=multiprocessors, major=8, minor=0
    )
    answers = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "get_device_properties": properties,
        "device": nullcontext(),
        "get_rng_state": None,
        **dict.fromkeys(("set_rng_state", "manual_seed", "synchronize")),
    }

    def backward_in_mode(*args, **kwargs):
        with mode:
            return backward(*args, **kwargs)

    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(patch.object(torch.cuda, name, lambda *_, answer=answer, **__: answer))
        stack.enter_context(patch.object(torch, "Generator", _Generator))
        stack.enter_context(patch.object(torch.autograd, "_engine_run_backward", backward_in_mode))
        yield stack.enter_context(mode)
