"""`python -m experiments.run [CONFIG] [flags]`: a paper's study, or one run of `torchsej learn`.

With no CONFIG it is the quick start.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from experiments.studies.plan import is_study
from torchsej.cli.main import main as torchsej
from torchsej.cli.main import take_over_process

QUICK_START = Path(__file__).resolve().parent.parent / "configs" / "quickstart.yaml"


def main(words: Sequence[str]) -> int:
    config, *options = words if words and not words[0].startswith("-") else (str(QUICK_START), *words)
    if is_study(Path(config)):
        from experiments.studies import command

        return command.main(Path(config), options)
    return torchsej(["learn", "--config", config, *options])


if __name__ == "__main__":
    take_over_process()
    raise SystemExit(main(sys.argv[1:]))
