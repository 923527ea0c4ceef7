"""Tell a lack of memory from other failures."""

import sys


def is_out_of_memory(error: BaseException) -> bool:
    """torch has a type for this on a GPU. On a CPU it raises a bare RuntimeError that names its allocator."""
    torch = sys.modules.get("torch")
    if isinstance(error, (MemoryError, torch.OutOfMemoryError) if torch else MemoryError):
        return True
    return isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)
