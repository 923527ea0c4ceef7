"""Whether the GPU kernel can run here. Triton is optional, and this module loads it only to find out."""

import torch

#: The kernel's sort counts particles in 16 bits.
MOST_PARTICLES = 2**16 - 1


def obstacle(device: torch.device, particles: int) -> str | None:
    """What the kernel cannot do, in words that follow "cannot"."""
    if device.type not in ("cuda", "cpu"):
        return f"run on {device}"
    if particles > MOST_PARTICLES:
        return f"take more than {MOST_PARTICLES:,} particles"
    try:
        from torchsej.tracing.gpu.compilation import INTERPRETED
    except (ImportError, AttributeError) as error:  # the second is of too old a release
        return f"run without Triton 3.5 or later, which torch's CUDA builds for Linux include ({error})"
    if device.type == "cpu" and not INTERPRETED:
        return "run on the CPU, unless TRITON_INTERPRET=1 is set before Python starts"
    return None
