import os
from pathlib import Path

import torch

# Triton reads this when it is imported, which torch may do in any test.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

# The tests and the commands that they start share their compiled kernels, and leave the user's own alone.
os.environ.setdefault("TORCHSEJ_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "torchsej"))
