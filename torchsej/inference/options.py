"""The learning methods by name, each with its options. Loads no torch, so that help comes at once."""

from dataclasses import dataclass, fields
from typing import Any

from torchsej.spelling import require_known

_ENGINES = ("auto", "fused", "triton", "torch")


def _require_at_least(options: Any, **lowest: int) -> None:
    for name, bound in lowest.items():
        value = getattr(options, name)
        if value is not None and not (isinstance(value, int) and value >= bound):
            raise ValueError(f"{name} must be a whole number of at least {bound}, not {value!r}.")


#: The options that only Metropolis moves have, with their defaults.
METROPOLIS_DEFAULTS = {"min_moved": 0.45, "max_sweeps": 10, "local_share": 0.3}
_NOISE_DEFAULTS = {"importance": 1.1, "metropolis": 1.6}


@dataclass
class ResampleMoveOptions:
    """Marginalised resample-move.

    Args:
        draws: The effective number of parameter draws after each renewal. The final sample has four times
            as many, or more.
        particles: M, the state particles of each filter, at the least.
        max_particles: The most that M may grow to. If not above particles, M is fixed.
        max_noise: The sd of the log-likelihood above which M grows: 1.1, or 1.6 with Metropolis moves.
        ess_threshold: Renew the draws when their effective sample size falls to this share of draws.
        min_moved: Repeat Metropolis moves until this share of the draws has moved: 0.45. Selects them.
        max_sweeps: The most Metropolis moves after one resampling: 10. Selects them.
        local_share: The share of Metropolis proposals that are local: 0.3, or 0 in the paper. Selects them.
        closing_check: End with a large, independent importance sample, which checks the evidence.
        engine: auto, fused, triton or torch.
        move: How draws are renewed: by importance sampling, or by the paper's metropolis moves.
    """

    draws: int = 256
    particles: int = 64
    max_particles: int = 2048
    max_noise: float | None = None
    ess_threshold: float = 0.5
    min_moved: float | None = None
    max_sweeps: int | None = None
    local_share: float | None = None
    closing_check: bool = True
    engine: str = "auto"
    move: str | None = None

    def __post_init__(self) -> None:
        require_known("engine", self.engine, _ENGINES)
        given = [name for name in METROPOLIS_DEFAULTS if getattr(self, name) is not None]
        self.move = self.move or ("metropolis" if given else "importance")
        require_known("move", self.move, _NOISE_DEFAULTS)
        if given and self.move != "metropolis":
            raise ValueError(
                f"{given[0]} is an option of Metropolis moves. Leave it out, or use move='metropolis'."
            )
        defaults = {"max_noise": _NOISE_DEFAULTS[self.move]} | (
            METROPOLIS_DEFAULTS if self.move == "metropolis" else {}
        )
        vars(self).update({name: x for name, x in defaults.items() if getattr(self, name) is None})
        _require_at_least(self, draws=16, particles=1, max_particles=1, max_sweeps=1)
        for name in ("min_moved", "local_share"):
            if not 0 <= (getattr(self, name) or 0) <= 1:
                raise ValueError(f"{name} is a share, from 0 to 1, not {getattr(self, name)!r}.")
        if not 0 < self.ess_threshold <= 0.95:
            raise ValueError(f"ess_threshold must be above 0 and at most 0.95, not {self.ess_threshold!r}.")
        if not (self.max_noise or 0) > 0:
            raise ValueError(f"max_noise must be positive, not {self.max_noise!r}.")
        self.max_particles = max(self.particles, self.max_particles)


@dataclass
class PMMHOptions:
    """Particle marginal Metropolis-Hastings.

    Args:
        chains: Independent chains, which run as one batch.
        warmup: Iterations that adapt the proposal and M, and are then dropped.
        iterations: Iterations kept from each chain.
        particles: M, the state particles; by default chosen from the likelihood's measured noise.
        max_particles: The most that this choice may be.
        engine: auto, fused, triton or torch.
    """

    chains: int = 8
    warmup: int = 1000
    iterations: int = 2000
    particles: int | None = None
    max_particles: int = 4096
    engine: str = "auto"

    def __post_init__(self) -> None:
        require_known("engine", self.engine, _ENGINES)
        _require_at_least(self, chains=2, warmup=20, iterations=8, particles=1, max_particles=1)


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
        _require_at_least(self, draws=16)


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
        _require_at_least(self, particles=1)
        if not (isinstance(self.tail, int | float) and 0 < self.tail < 0.5):
            raise ValueError(f"tail must be above 0 and below 0.5, not {self.tail!r}.")


@dataclass
class MLEOptions:
    """Maximum likelihood, with standard errors from the observed information.

    Args:
        draws: Likelihoods that each round estimates, or a quarter as many gradients; more if there are many
            parameters.
        iterations: The most rounds of Newton's method.
        particles: M, the state particles; by default chosen from the likelihood's measured noise.
        max_particles: The most that this choice may be.
        engine: auto, fused, triton or torch.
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
        _require_at_least(self, draws=16, iterations=2, particles=1, max_particles=1)
        if self.initial is not None:
            try:
                self.initial = {name: float(value) for name, value in self.initial.items()}
            except (AttributeError, TypeError, ValueError):
                raise ValueError(f"initial must map parameters to numbers, not {self.initial!r}.") from None


@dataclass
class SVIOptions:
    """Stochastic variational inference, with a multivariate normal guide.

    Args:
        draws: Draws from the guide in each step, or a quarter as many where the filter gives gradients.
        iterations: Steps of the optimiser.
        learning_rate: That of Adam's first step, in posterior sds. It falls twentyfold by the last.
        particles: M, the state particles; by default chosen from the likelihood's measured noise.
        max_particles: The most that this choice may be.
        engine: auto, fused, triton or torch.
    """

    draws: int = 32
    iterations: int = 300
    learning_rate: float = 0.08
    particles: int | None = None
    max_particles: int = 1024
    engine: str = "auto"

    def __post_init__(self) -> None:
        require_known("engine", self.engine, _ENGINES)
        _require_at_least(self, draws=8, iterations=20, particles=1, max_particles=1)
        if not (isinstance(self.learning_rate, int | float) and 0 < self.learning_rate <= 1):
            raise ValueError(f"learning_rate must be above 0 and at most 1, not {self.learning_rate!r}.")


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
