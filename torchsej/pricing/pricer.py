"""How prices are computed: by which method, how accurately, and at what cost."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchsej.limits import PATH_STEP_SECONDS, STEP_SECONDS, Cost
from torchsej.messages import InputError, Option
from torchsej.models.risk_neutral.form import Affine, RiskNeutral
from torchsej.seeds import resolve_seed
from torchsej.spelling import require_known

TRANSFORMS, SIMULATIONS = ("fourier", "carr-madan"), ("monte-carlo", "paths-fft")
PATHS = 2**16
POSTERIOR_TOLERANCE = 1e-8

_FEWEST_PATHS, _FEWEST_SHARED_PATHS, _STEPS_PER_YEAR = 64, 256, 504
_CURVE_SECONDS = 1e-3  # the transform of one parameter set at one maturity
_CONTRACT_SECONDS, _CONTRACT_BYTES = 1e-4, 16_000  # the quadrature weights of one maturity and strike
_PRICE_SECONDS, _PRICE_BYTES = 2e-7, 64  # one price, with its temporaries
_PATH_BYTES, _REPLICATES = 32, 65  # one path at one maturity; and of one simulated price


@dataclass(frozen=True)
class Pricer:
    """The `method` for European options. Any other contract is simulated, on `paths` for each parameter set.

    `tolerance` is the error allowed to a transform, as a share of the forward.
    """

    method: str
    tolerance: float = 2e-9
    paths: int = PATHS
    steps_per_year: float | None = None
    antithetic: bool = True
    seed: int = 0

    @classmethod
    def of(cls, form: RiskNeutral, method: str | None = None, seed: int | None = 0, **settings: Any) -> Self:
        """With `method`, or else the transform if the form has one."""
        invertible = isinstance(form, Affine) or hasattr(form, "characteristic_function")
        method = method or ("fourier" if invertible else "monte-carlo")
        require_known("method", method, (*TRANSFORMS, *SIMULATIONS))
        if method in TRANSFORMS and not invertible:
            raise ValueError(
                f"{form.model.name} has no exact transform. Price it by monte-carlo or paths-fft."
            )
        return cls(method, seed=resolve_seed(seed) if method in SIMULATIONS else seed or 0, **settings)

    @classmethod
    def for_posterior(cls, form: RiskNeutral, seed: int, method: str | None = None) -> Self:
        """For means over a posterior, whose draws will share these paths."""
        return cls.of(form, method, seed, tolerance=POSTERIOR_TOLERANCE, paths=2**15)

    def __post_init__(self) -> None:
        if not isinstance(self.paths, int | np.integer) or self.paths < _FEWEST_PATHS or self.paths % 2:
            raise InputError(
                Option("paths"), f" must be an even number of at least {_FEWEST_PATHS}, not {self.paths!r}."
            )
        steps = self.steps_per_year
        if steps is not None and not (isinstance(steps, int | float) and 0 < steps < math.inf):
            raise ValueError(f"steps_per_year must be a positive number, not {steps!r}.")

    @property
    def simulates(self) -> bool:
        return self.method in SIMULATIONS

    def shared(self, draws: int) -> Self:
        """With its paths divided among so many draws."""
        return replace(self, paths=2 * (max(self.paths // draws, _FEWEST_SHARED_PATHS) // 2))

    def rate(self, form: RiskNeutral, monitor: bool = False) -> float:
        """The steps in a year."""
        if form.time != "continuous":
            return form.model.periods_per_year if form.time == "discrete" or monitor else 1
        return self.steps_per_year or max(_STEPS_PER_YEAR, 2 * form.model.periods_per_year)

    def cost(self, form: RiskNeutral, rows: int, years: float, stops: int, options: int, kept: int) -> Cost:
        """Of European `options` on `stops` maturities, for `rows` parameter sets, pooled into `kept`."""
        if self.simulates:
            prices = kept * options * _REPLICATES
            return self.cost_of_paths(form, rows, years, stops) + Cost(0, prices * _PRICE_BYTES / 2)
        seconds = rows * stops * _CURVE_SECONDS + options * (_CONTRACT_SECONDS + rows * _PRICE_SECONDS)
        return Cost(seconds, options * (_CONTRACT_BYTES / stops + rows * _PRICE_BYTES))

    def cost_of_paths(self, form: RiskNeutral, rows: int, years: float, stops: int, held: int = 1) -> Cost:
        """Of simulating for `rows` parameter sets, with the paths of `held` of them kept at once."""
        steps, paths = self.rate(form, True) * years + stops, int(self.paths)
        return Cost(
            steps * (STEP_SECONDS + rows * paths * PATH_STEP_SECONDS), held * paths * stops * _PATH_BYTES
        )
