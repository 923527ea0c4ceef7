"""Whether a sequential run can be trusted, in words: by its figures by date, and by its closing check."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchsej.inference.sampling.final_sample import Sample
from torchsej.inference.sampling.importance import HEAVY_TAIL

#: Effective draws below which no estimate is relied on.
RELIABLE_ESS = 20
#: Gaps between two log evidences, beyond three standard errors, that are worth a note and that are a problem.
_NOTABLE_GAP, _SERIOUS_GAP = 0.5, 1.5
#: A rough stretch is only noted once the series is this many times as long, and later dates are sound.
_OUTLIVED_AFTER = 20
CURE = "Raise draws and max_particles, or narrow the priors, and compare two seeds."


@dataclass(frozen=True)
class Verdict:
    """`problems` say why a result should not be trusted, and `notes` what else a user should know."""

    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __add__(self, other: "Verdict") -> "Verdict":
        return Verdict(self.problems + other.problems, self.notes + other.notes)


def effective_draws(sizes: pd.Series, least: float, what: str, cure: str = CURE) -> Verdict:
    """On the dates when `sizes` of the sample, counted in `what`, were below `least`."""
    outlived = len(sizes) // _OUTLIVED_AFTER

    def described(part: pd.Series) -> tuple[str, ...]:
        if (low := part[part < least]).empty:
            return ()
        first = low.index[0]
        when = f"{first:%Y-%m-%d}" if isinstance(first, pd.Timestamp) else f"observation {first}"
        return (
            f"from {when}, the results of {len(low):,} dates rest on fewer than {least:.0f} "
            f"{what}, at worst on {low.min():.1f}",
        )

    if described(sizes.iloc[outlived:]):
        return Verdict(problems=(f"Not converged: {described(sizes)[0]}. {cure}",))
    return Verdict(notes=tuple(f"Early in the series, {text}." for text in described(sizes)))


def closing_check(
    sample: Sample | None, sequential: float, error: float
) -> tuple[dict[str, Any] | None, Verdict]:
    """Compare the final sample with the sequential log evidence, which has this standard `error`.

    The figures say whether the sample `confirmed` that evidence, `replaced` it by a higher one, and is `used`
    as the posterior.
    """
    unchecked = (
        "The closing check could not sample this posterior ({}), so the result is unchecked. "
        "Compare two seeds."
    )
    if sample is None:
        return None, Verdict(notes=(unchecked.format("none of its draws had any weight"),))
    figures: dict[str, Any] = sample.figures()
    gap, reliable = figures["log_evidence"] - sequential, figures["ess"] >= RELIABLE_ESS
    excess = abs(gap) - 3 * math.hypot(figures["standard_error"], error if error > 0 else 0.0)
    both = f"log evidence {figures['log_evidence']:.1f} against the sequential {sequential:.1f}"
    more, lost = gap > 0 and excess > _NOTABLE_GAP, gap < 0 and excess > _SERIOUS_GAP
    figures |= {"confirmed": reliable and not lost, "replaced": more, "used": more or (reliable and not lost)}
    if more and not reliable:
        problem = f"the closing check found more mass ({both}), but its own ESS is {figures['ess']:.0f}"
    elif more and excess > _SERIOUS_GAP:
        problem = (
            f"the results by date miss mass that the closing check found ({both}). The final posterior has it"
        )
    elif reliable and lost:
        problem = f"the closing check cannot confirm the evidence ({both})"
    elif not reliable:
        return figures, Verdict(notes=(unchecked.format(f"an ESS of {figures['ess']:.0f}, {both}"),))
    else:
        notes = [
            f"The closing check found {'more' if more else 'less'} mass ({both}); its figure is reported."
        ]
        notes = notes if excess > _NOTABLE_GAP else []
        if figures["pareto_k"] > HEAVY_TAIL:
            notes.append(
                f"The final weights have a heavy tail (Pareto k {figures['pareto_k']:.2f}), so their ESS and "
                "the evidence's error may flatter them. Compare two seeds."
            )
        return figures, Verdict(notes=tuple(notes))
    return figures, Verdict(problems=(f"Not converged: {problem}. {CURE}",))
