"""`python -m experiments.run [CONFIG] [options of torchsej learn]`; with no CONFIG, the quick start."""

import sys
from collections.abc import Sequence
from pathlib import Path

from torchsej.cli.main import main as torchsej

QUICK_START = Path(__file__).resolve().parent.parent / "configs" / "quickstart.yaml"


def main(words: Sequence[str]) -> int:
    config, *options = words if words and not words[0].startswith("-") else (str(QUICK_START), *words)
    return torchsej(["learn", "--config", config, *options])


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
