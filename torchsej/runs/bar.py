"""The progress bar of a run."""

import sys
from contextlib import AbstractContextManager

from tqdm import tqdm

from torchsej.inference.methods.learner import Progress

_SHOWN = {
    "evidence/log_evidence": "log evidence {:.1f}",
    "closing_check/log_evidence": "log evidence {:.1f}",
    "sampler/ess": "ESS {:.0f}",
    "sampler/acceptance": "acceptance {:.0%}",
    "sampler/particles": "M {:.0f}",
}


class StageBar(AbstractContextManager):
    """One line for each stage of a learner, such as "learning" and "closing check"."""

    def __init__(self) -> None:
        self.bar: tqdm | None = None
        self._figures: dict[str, str] = {}

    def write(self, latest: Progress) -> None:
        if self.bar is None or self.bar.desc != latest.stage:
            self.close(complete=True)
            form = "{desc} {percentage:3.0f}% |{bar:20}| {elapsed}{postfix}"
            self.bar = tqdm(desc=latest.stage, file=sys.stderr, bar_format=form, mininterval=0.5, miniters=0)
        self._figures |= {
            form: form.format(latest.scalars[tag]) for tag, form in _SHOWN.items() if tag in latest.scalars
        }
        self.bar.set_postfix_str(", ".join(self._figures.values()), refresh=False)
        self.bar.total, self.bar.n = latest.total, latest.step
        self.bar.update(0)

    def __exit__(self, *_: object) -> None:
        self.close(complete=False)

    def close(self, *, complete: bool) -> None:
        """A stage may be `complete` before its total, which is then only an upper bound."""
        if self.bar is not None:
            self.bar.n = self.bar.total if complete else self.bar.n
            self.bar.close()
        self.bar, self._figures = None, {}
