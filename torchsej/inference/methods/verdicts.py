"""Whether a run can be trusted: every method's limits, and what a user is told when one is broken.

The methods measure, and this module judges. The limit on Pareto's k is in `sampling/weights.py`, since the
final sample draws on until it is met.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchsej.inference.options import ResampleMoveOptions
from torchsej.messages import Message, Option

#: Effective draws below which no estimate is relied on.
RELIABLE_ESS = 20
#: Gaps between two log evidences, beyond three standard errors, that are worth a note and that are a problem.
_NOTABLE_GAP, _SERIOUS_GAP = 0.5, 1.5
#: Dates with too few draws are only a note if they all lie in the first of so many parts of the series.
_PARTS = 20
#: Particle learning's effective histories, at which its log evidence has an sd of about 0.3.
_FEWEST_LINEAGES = 10
#: The limits of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). The ESS is of bulk and tail.
_HIGHEST_R_HAT, _LEAST_CHAIN_ESS = 1.01, 400
#: How far Newton's method may end from the peak, in standard errors.
_FURTHEST_PEAK = 1.0
#: The ELBO's last rise beyond four standard errors, and the sd of the guide's error in log density.
_LARGEST_ELBO_GAIN, _WORST_GUIDE_ERROR = 0.5, 3.0
#: Returns beyond the thresholds, from which the jumps' law can be estimated.
_FEWEST_JUMPS = 10

_DRAWS, _ITERATIONS, _PARTICLES = Option("draws"), Option("iterations"), Option("max_particles")
_MORE_DRAWS = Message("Raise ", _DRAWS, " and ", _PARTICLES, ", or narrow the priors, and compare two seeds.")


class NotConverged(Message):
    """A problem of the method's own: its result may not be the posterior, or the peak, that it looked for."""


@dataclass(frozen=True)
class Verdict:
    """`problems` say why a result should not be trusted, and `notes` what else a user should know."""

    problems: tuple[NotConverged, ...] = ()
    notes: tuple[Message, ...] = ()

    def __add__(self, other: "Verdict") -> "Verdict":
        return Verdict(self.problems + other.problems, self.notes + other.notes)

    def as_fields(self) -> dict[str, Any]:
        """As keywords of `PosteriorData`."""
        return {"problems": list(self.problems), "notes": list(self.notes)}


def _problem(*parts: object) -> Verdict:
    return Verdict(problems=(NotConverged("Not converged: ", *parts),))


def _note(*parts: object) -> Verdict:
    return Verdict(notes=(Message(*parts),))


def on_resample_move(evidence: pd.DataFrame, options: ResampleMoveOptions, parameters: int) -> Verdict:
    """By the `ess` and the `variety` of each date."""
    least = min(options.ess_threshold * options.draws, 2 * RELIABLE_ESS)
    if (verdict := _on_sizes(evidence.ess, least, "effective draws", _MORE_DRAWS)) != Verdict():
        return verdict
    least = min(options.draws / 8, 2 * parameters + 10)  # copies count in the ESS, but describe no posterior
    return _on_sizes(evidence.variety.ffill(), least, "distinct draws", _MORE_DRAWS)


def on_late_modes(evidence: pd.DataFrame) -> Verdict:
    """A note for each stretch of dates that was learned again, by their `learned_again_at`."""
    verdict = Verdict()
    for found, dates in evidence.groupby("learned_again_at") if "learned_again_at" in evidence else ():
        first = _named(dates.index[0])
        when = _named(evidence.index[int(found) - 1]) if found <= len(evidence) else "a later date"
        verdict += _note(
            f"A mode that was found on {when} had held much of the mass before then, so the results from "
            f"{first} were learned again. Each date's still conditions on no later return."
        )
    return verdict


def _named(date: Any) -> str:
    return f"{date:%Y-%m-%d}" if isinstance(date, pd.Timestamp) else f"observation {date}"


def on_particle_learning(evidence: pd.DataFrame) -> Verdict:
    """By the `lineages` of each date."""
    cure = "The paths have degenerated. Use resample-move, raise ", _DRAWS, ", or narrow the priors."
    return _on_sizes(evidence.lineages, _FEWEST_LINEAGES, "effective histories", Message(*cure))


def _on_sizes(sizes: pd.Series, least: float, what: str, cure: Message) -> Verdict:
    """On the dates when `sizes` of the sample, counted in `what`, were below `least`."""
    if (low := sizes[sizes < least]).empty:
        return Verdict()
    text = (
        f"from {_named(low.index[0])}, the results of {len(low):,} dates rest on fewer than {least:.0f} "
        f"{what}, at worst on {low.min():.1f}. "
    )
    if (sizes.iloc[len(sizes) // _PARTS :] < least).any():
        return _problem(text, cure)
    return _note("Early in the series, ", text.rstrip())


def on_closing_check(
    figures: Mapping[str, float] | None, sequential: float, error: float
) -> tuple[dict[str, Any] | None, Verdict]:
    """Compare the final sample's `figures` with the sequential log evidence, which has this standard `error`.

    The figures come back with three more: whether the sample `confirmed` that evidence, `replaced` it by a
    higher one, and is `used` as the posterior.
    """
    unchecked = (
        "The closing check could not sample this posterior ({}), so the result is unchecked. "
        "Compare two seeds."
    )
    if figures is None:
        return None, _note(unchecked.format("none of its draws had any weight"))
    gap, size = figures["log_evidence"] - sequential, figures["ess"]
    excess = abs(gap) - 3 * math.hypot(figures["standard_error"], error if error > 0 else 0.0)
    more, lost = gap > 0 and excess > _NOTABLE_GAP, gap < 0 and excess > _SERIOUS_GAP
    reliable = size >= RELIABLE_ESS
    confirmed = reliable and not lost
    judged = {**figures, "confirmed": confirmed, "replaced": more, "used": more or confirmed}
    both = f"log evidence {figures['log_evidence']:.1f} against the sequential {sequential:.1f}"
    if more and not reliable:
        problem = f"the closing check found more mass ({both}), but its own ESS is {size:.0f}"
    elif more and excess > _SERIOUS_GAP:
        problem = (
            f"the results by date miss mass that the closing check found ({both}). The final posterior has it"
        )
    elif not reliable:
        return judged, _note(unchecked.format(f"an ESS of {size:.0f}, {both}"))
    elif lost:
        problem = f"the closing check cannot confirm the evidence ({both})"
    else:
        verdict, side = Verdict(), "more" if more else "less"
        if excess > _NOTABLE_GAP:
            verdict += _note(f"The closing check found {side} mass ({both}); its figure is reported.")
        if (k := figures["pareto_k"]) > (limit := figures["pareto_k_limit"]):
            verdict += _note(
                f"The final weights have a heavy tail: Pareto k is {k:.2f}, and the limit for so many draws "
                f"{limit:.2f}. Their ESS may be too high and the evidence's error too low. Compare two seeds."
            )
        return judged, verdict
    return judged, _problem(problem, ". ", _MORE_DRAWS)


def on_chains(figures: Mapping[str, Any]) -> Verdict:
    """By each parameter's `r_hat`, bulk `ess` and `tail_ess`."""
    r_hat, ess = pd.Series(figures["r_hat"]), pd.DataFrame([figures["ess"], figures["tail_ess"]]).min()
    text = (
        f"R-hat is at most {r_hat.max():.3f} ({r_hat.idxmax()}) and the ESS at least {ess.min():.0f} "
        f"({ess.idxmin()}) after {figures['iterations']:,} iterations, at an acceptance of "
        f"{figures['acceptance']:.0%} and a noise of {figures['noise']:.1f}."
    )
    if r_hat.max() < _HIGHEST_R_HAT and ess.min() >= _LEAST_CHAIN_ESS:
        return _note(text)
    return _problem(
        f"{text} R-hat must be below {_HIGHEST_R_HAT}, and the ESS at least {_LEAST_CHAIN_ESS}. ",
        Message("Raise ", Option("warmup"), " and ", Option("max_iterations"), "; "),
        Message("if the noise is well above 1.5, raise ", _PARTICLES, "."),
    )


def on_maximum_likelihood(
    figures: Mapping[str, Any], *, settled: bool, remaining: float, held: Sequence[str], contradicted: bool
) -> Verdict:
    """On a climb that has `settled` or not, and whose next step would be `remaining` standard errors.

    `held` are the parameters with no standard error. `contradicted` says that the gradients were given up.
    """
    verdict = Verdict()
    if contradicted:
        verdict += _note(
            "The filter's gradient disagreed with its values, as it does if a step has a threshold, "
            "so the values alone were used."
        )
    verdict += _note(
        f"Log-likelihood {figures['log_likelihood']:.2f}, AIC {figures['aic']:.2f}, "
        f"BIC {figures['bic']:.2f}. The mean is the estimate, and the sd its standard error."
    )
    if held:
        verdict += _note(
            f"No standard error for {', '.join(held)}: the peak is flat or at the edge of the range. "
            "The others' are for these held fixed."
        )
    if not settled or remaining > _FURTHEST_PEAK:
        verdict += _problem(
            f"after {figures['rounds']} rounds the peak may be {remaining:.1f} standard errors away. ",
            Message("Raise ", _ITERATIONS, ", ", _DRAWS, " and ", _PARTICLES, ", fix a parameter, "),
            "or use resample-move.",
        )
    return verdict


def on_variational_fit(earlier: np.ndarray, last: np.ndarray, guide_error: float) -> Verdict:
    """By the ELBO of each step in the `last` stretch, and in as long an `earlier` one.

    `guide_error` is the sd of the gap between the guide's log density and the posterior's.
    """
    elbo, gain = last.mean(), last.mean() - earlier.mean()
    verdict = _note(f"A normal approximation, with an ELBO of {elbo:.2f}. Such a fit tends to be too narrow.")
    if not gain < _LARGEST_ELBO_GAIN + 4 * last.std(ddof=1) * math.sqrt(2 / len(last)):
        verdict += _problem(f"the ELBO still rose by {gain:.1f} at the end. Raise ", _ITERATIONS, ".")
    if not guide_error < _WORST_GUIDE_ERROR:
        verdict += _problem(
            f"the guide's log density misses the posterior's by an sd of {guide_error:.1f}. ",
            Message("Raise ", _ITERATIONS, ", or use resample-move."),
        )
    return verdict


def on_peaks_over_threshold(jumps: float | None, at_edge: Sequence[str]) -> Verdict:
    """By the number of `jumps` found, if the model has any, and the parameters that the priors held back."""
    verdict = _note("This is a point estimate, with no measure of uncertainty. For a posterior, use pmmh.")
    if at_edge:
        verdict += _note(f"Held at the edge of the prior's range: {', '.join(at_edge)}.")
    if jumps is not None and jumps < _FEWEST_JUMPS:
        verdict += _problem(
            f"only {jumps} returns pass the thresholds, too few to estimate jumps from. ",
            Message("Use a longer series, a larger ", Option("tail"), ", or pmmh."),
        )
    return verdict
