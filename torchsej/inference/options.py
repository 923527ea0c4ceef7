"""The learning methods by name, each with its options. Loads no torch, so that help comes at once."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from numbers import Real
from operator import ge
from typing import Any

from torchsej.messages import InputError, Option
from torchsej.spelling import require_known

_ENGINES = ("auto", "fused", "triton", "torch")
#: The limits on counts of draws or particles, and of steps, which run one after another. A request that is
#: within them may still be refused for the memory that it needs.
_MOST_DRAWS, _MOST_STEPS = 100_000_000, 1_000_000
_STEP_COUNTS = ("warmup", "iterations", "max_iterations", "max_sweeps")
#: The options that only Metropolis moves have, with their defaults.
_METROPOLIS_DEFAULTS = {"min_moved": 0.45, "max_sweeps": 10, "local_share": 0.3}
_NOISE_DEFAULTS = {"importance": 1.1, "metropolis": 1.6}
_ITERATIONS, _MAX_ITERATIONS = 2000, 16_000  # of PMMH


def _require(options: Any, name: str, holds: Callable[[float], bool], what: str) -> None:
    """Refuse an option that is not a number for which `holds` is true, unless it is None by default."""
    if (value := getattr(options, name)) is None and getattr(type(options), name) is None:
        return
    if isinstance(value, bool) or not (isinstance(value, Real) and holds(value)):  # type: ignore[arg-type]
        raise InputError(Option(name), f" must be {what}, not {value!r}.")


def _require_counts(options: Any, **lowest: int) -> None:
    for name, least in lowest.items():
        most = _MOST_STEPS if name in _STEP_COUNTS else _MOST_DRAWS
        _require(options, name, partial(ge, most), f"a whole number within the limit of {most:,}")
        _require(options, name, partial(_is_count, least), f"a whole number of at least {least}")
        if (value := getattr(options, name)) is not None:
            setattr(options, name, int(value))


def _is_count(least: int, value: float) -> bool:
    return value >= least and value == int(value)


@dataclass
class ResampleMoveOptions:
    """Marginalised resample-move.

    Args:
        draws: The effective number of parameter draws after each renewal. The final sample has four times
            as many, or more.
        particles: M, the number of state particles in each filter, at the start.
        max_particles: The most that M may grow to. M is fixed if this is not above particles.
        max_noise: M grows when the sd of the log-likelihood's estimate is above this. By default 1.1, or 1.6
            with Metropolis moves.
        ess_threshold: Renew the draws when their effective sample size falls to this share of draws.
        min_moved: Repeat the moves until this share of the draws has moved; by default 0.45. Only for
            Metropolis moves.
        max_sweeps: The most moves after one resampling; by default 10. Only for Metropolis moves.
        local_share: The share of proposals that are a random walk; by default 0.3, and 0 in the paper. Only
            for Metropolis moves.
        closing_check: End with a large, independent importance sample, which checks the evidence.
        engine: What runs the filters: auto, fused (the CPU kernel), triton (the GPU kernel) or torch.
        move: How the draws are renewed: importance, by importance sampling, or metropolis, by the paper's
            Metropolis-Hastings moves.
    """

    draws: int = 256
    particles: int = 32
    max_particles: int = 2048
    max_noise: float | None = None
    ess_threshold: float = 0.5
    min_moved: float | None = None
    max_sweeps: int | None = None
    local_share: float | None = None
    closing_check: bool = True
    engine: str = "auto"
    move: str = "importance"

    def __post_init__(self) -> None:
        require_known("engine", self.engine, _ENGINES)
        require_known("move", self.move, _NOISE_DEFAULTS)
        defaults = {"max_noise": _NOISE_DEFAULTS[self.move]}
        if self.move == "metropolis":
            defaults |= _METROPOLIS_DEFAULTS
        elif given := [name for name in _METROPOLIS_DEFAULTS if getattr(self, name) is not None]:
            cure = "Add ", Option("move", "metropolis"), ", or leave it out."
            raise InputError(Option(given[0]), " is an option of Metropolis moves. ", *cure)
        vars(self).update({name: x for name, x in defaults.items() if getattr(self, name) is None})
        _require_counts(self, draws=16, particles=1, max_particles=1, max_sweeps=1)
        for name in ("min_moved", "local_share"):
            _require(self, name, lambda x: 0 <= x <= 1, "a share, from 0 to 1")
        _require(self, "ess_threshold", lambda x: 0 < x <= 0.95, "above 0 and at most 0.95")
        _require(self, "max_noise", lambda x: x > 0, "positive")
        self.max_particles = max(self.particles, self.max_particles)


@dataclass
class PMMHOptions:
    """Particle marginal Metropolis-Hastings.

    Args:
        chains: Independent chains, which run as one batch.
        warmup: Iterations that adapt the proposal and M, and are then dropped.
        iterations: Iterations kept from each chain, at the least; by default 2,000.
        particles: M, the number of state particles; by default chosen from the likelihood's measured noise.
        max_particles: The largest M that may be chosen.
        engine: What runs the filters: auto, fused (the CPU kernel), triton (the GPU kernel) or torch.
        max_iterations: Chains that have not converged go on, up to this many iterations. By default 16,000,
            but if only iterations is given, they stop there.
    """

    chains: int = 8
    warmup: int = 1000
    iterations: int | None = None
    particles: int | None = None
    max_particles: int = 4096
    engine: str = "auto"
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        require_known("engine", self.engine, _ENGINES)
        _require_counts(
            self, chains=2, warmup=20, iterations=8, max_iterations=8, particles=1, max_particles=1
        )
        most = self.max_iterations or self.iterations or _MAX_ITERATIONS
        self.iterations = self.iterations or min(_ITERATIONS, most)
        self.max_iterations = max(self.iterations, most)
        if (size := self.chains * (self.warmup + self.max_iterations)) > _MOST_DRAWS:
            cure = "Lower ", Option("chains"), " or ", Option("iterations"), "."
            raise InputError(
                f"The chains could come to {size:,} draws, and the limit is {_MOST_DRAWS:,}. ", *cure
            )


@dataclass
class ParticleLearningOptions:
    """Particle learning with conjugate sufficient statistics.

    Args:
        draws: Particles, each with its own state and sufficient statistics.
        closing_check: End with a large, independent importance sample, which checks the evidence.
    """

    draws: int = 8192
    closing_check: bool = True

    def __post_init__(self) -> None:
        _require_counts(self, draws=16)


@dataclass
class PeaksOverThresholdOptions:
    """Peaks over threshold, a point estimate.

    Args:
        tail: A return is a jump if it lies in this share of either tail of a normal with the sample's sd.
        particles: M, the state particles of the filter that is run at the estimate.
    """

    tail: float = 0.05
    particles: int = 1024

    def __post_init__(self) -> None:
        _require_counts(self, particles=1)
        _require(self, "tail", lambda x: 0 < x < 0.5, "above 0 and below 0.5")


@dataclass
class MLEOptions:
    """Maximum likelihood, with standard errors from the observed information.

    Args:
        draws: Points at which each round estimates the likelihood, or a quarter as many where the filter
            gives gradients. A model with many parameters gets more, and an exact likelihood needs none.
        iterations: The most rounds of Newton's method from one start.
        particles: M, the number of state particles; by default chosen from the likelihood's measured noise.
        max_particles: The largest M that may be chosen.
        engine: What runs the filters: auto, fused (the CPU kernel), triton (the GPU kernel) or torch.
        initial: A value for each free parameter, to climb from. By default a pilot run finds the main peak.
    """

    draws: int = 192
    iterations: int = 40
    particles: int | None = None
    max_particles: int = 2048
    engine: str = "auto"
    initial: dict[str, float] | None = None

    def __post_init__(self) -> None:
        require_known("engine", self.engine, _ENGINES)
        _require_counts(self, draws=16, iterations=2, particles=1, max_particles=1)
        if self.initial is not None:
            try:
                self.initial = {name: float(value) for name, value in self.initial.items()}
            except (AttributeError, TypeError, ValueError):
                wrong = f" must map parameters to numbers, not {self.initial!r}."
                raise InputError(Option("initial"), wrong) from None


@dataclass
class SVIOptions:
    """Stochastic variational inference, with a multivariate normal guide.

    Args:
        draws: Draws from the guide in each step, or a quarter as many where the filter gives gradients.
        iterations: Steps of the optimiser.
        learning_rate: The size of Adam's first step, in posterior sds. It falls twentyfold by the last.
        particles: M, the number of state particles; by default chosen from the likelihood's measured noise.
        max_particles: The largest M that may be chosen.
        engine: What runs the filters: auto, fused (the CPU kernel), triton (the GPU kernel) or torch.
    """

    draws: int = 32
    iterations: int = 300
    learning_rate: float = 0.08
    particles: int | None = None
    max_particles: int = 1024
    engine: str = "auto"

    def __post_init__(self) -> None:
        require_known("engine", self.engine, _ENGINES)
        _require_counts(self, draws=8, iterations=20, particles=1, max_particles=1)
        _require(self, "learning_rate", lambda x: 0 < x <= 1, "above 0 and at most 1")


#: name -> (options, the learner's module and class)
METHODS: dict[str, tuple[type, str]] = {
    "resample-move": (ResampleMoveOptions, "resample_move:ResampleMove"),
    "pmmh": (PMMHOptions, "pmmh:PMMH"),
    "particle-learning": (ParticleLearningOptions, "particle_learning:ParticleLearning"),
    "pot": (PeaksOverThresholdOptions, "peaks_over_threshold:PeaksOverThreshold"),
    "mle": (MLEOptions, "mle:MaximumLikelihood"),
    "svi": (SVIOptions, "svi:Variational"),
}


def method_options(method: str, given: dict[str, Any]) -> Any:
    """The options of `method`, with `given` in place of their defaults."""
    require_known("method", method, METHODS)
    options = METHODS[method][0]
    for name in given:
        require_known(f"{method} option", name, [field.name for field in fields(options)])
    return options(**given)
