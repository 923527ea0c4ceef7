"""`python -m experiments.run [CONFIG] [flags]`: a paper's study, or one run of `torchsej learn`.

With no CONFIG it is the quick start.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from experiments.studies.plan import is_study
from torchsej.cli.main import main as torchsej

QUICK_START = Path(__file__).resolve().parent.parent / "configs" / "quickstart.yaml"


def main(words: Sequence[str] | None = None) -> int:
    """Without `words`, it reads the command line and the process is its own."""
    given = sys.argv[1:] if words is None else words
    config, *options = given if given and not given[0].startswith("-") else (str(QUICK_START), *given)
    if is_study(Path(config)):
        from experiments.studies import command

        return command.main(Path(config), options)
    learn = ["learn", "--config", config, *options]
    if words is not None:
        return torchsej(learn)
    sys.argv[1:] = learn
    return torchsej()


if __name__ == "__main__":
    raise SystemExit(main())
