"""Any model of returns, with an implied volatility or a realised variance as further observations.

The returns keep the wrapped model's law. Each measure follows the state at the period's close, as `links`
describes. A precise measure would leave weight on few of the particles that the model's own step proposes,
so the filter draws the normal shock that moves the volatility from its law given the measures.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, StudentT, constraints

from torchsej.models.columns import RETURN
from torchsej.models.fields import Params, State
from torchsej.models.links import AffineImplied, Implied, Link, Realised
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.priors import log_density, prior_text
from torchsej.models.risk_neutral.form import Affine, RiskNeutral
from torchsej.models.steering import Reading, SteeredNoise, Trial, informed_shock
from torchsej.seeds import derive_seed, resolve_seed
from torchsej.spelling import require_known

MEASURES = ("implied", "realised")
_INDEX_DAYS = 30  # the calendar days that the VIX looks ahead
#: The degrees of freedom of the errors. Such tails keep one wild value from dragging the state with it.
_DEGREES = 5.0
_LOG_PEAK = math.lgamma((_DEGREES + 1) / 2) - math.lgamma(_DEGREES / 2) - math.log(_DEGREES * math.pi) / 2


@dataclass(frozen=True)
class _Forecast:
    """A measure's log volatility is `centre`, plus a Student t whose squared scale is `spread`.

    Of that squared scale, `fresh` is due to this period's shock and the rest to shocks that were not seen.
    """

    centre: Tensor
    spread: Tensor
    fresh: Tensor


class Measured(Model):
    """`model`, observing `measures` beside the return: "implied", "realised" or both.

    The state gains two fields for each. `log_<measure>` is the log of its last value as a volatility per
    year, less the part that passes in a period, or what was expected if the value is missing.
    `<measure>_unseen` is then the error's squared scale.

    Args:
        priors: those of the links' parameters. The model keeps its own.
        implied_days: the calendar days that the implied volatility looks ahead.
    """

    def __init__(
        self,
        model: Model,
        measures: Sequence[str],
        priors: Mapping[str, Any] | None = None,
        implied_days: float = _INDEX_DAYS,
    ) -> None:
        for name in measures:
            require_known("measure", name, MEASURES)
        if model.observed is not None:
            raise ValueError(f"{model.name} names its own observed columns, so it can take no {measures[0]}.")
        if not (isinstance(implied_days, int | float) and 0 < implied_days < float("inf")):
            raise ValueError(f"implied_days must be a positive number, not {implied_days!r}.")
        self.measures = tuple(name for name in MEASURES if name in measures)
        trial = Trial(model)
        self.links = [
            _implied_link(model, trial.p, implied_days / 365) if name == "implied" else Realised(model)
            for name in self.measures
        ]
        super().__init__(model.periods_per_year, priors)
        if shared := [name for name in self.priors if name in model.priors]:
            raise ValueError(f"{model.name} has a parameter {shared[0]}, as the measures do. Rename it.")
        self.inner, self._steered = model, trial.shock_to_volatility()
        self.priors = model.priors | self.priors
        self._supports = model._supports | self._supports
        self.name = "+".join([model.name, *self.measures])
        days = {} if implied_days == _INDEX_DAYS else {"implied_days": implied_days}
        self.model_options = getattr(model, "model_options", {}) | days
        self.observed, self.covariates = (RETURN, *self.measures), model.covariates
        self.remembered = tuple(field for link in self.links for field in _fields(link))
        self.deterministic, self.plain_returns = model.deterministic, True

    def default_priors(self) -> dict[str, Distribution]:
        return {name: prior for link in self.links for name, prior in link.priors().items()}

    def supports(self) -> dict[str, constraints.Constraint]:
        return {name: support for link in self.links for name, support in link.supports().items()}

    def sample_prior(self, size: int, seed: int | None = None) -> dict[str, Tensor]:
        seed = resolve_seed(seed)
        return super().sample_prior(size, derive_seed(seed, "links")) | self.inner.sample_prior(size, seed)

    def log_prior(self, params: Mapping[str, Tensor]) -> Tensor:
        own = {name: x for name, x in self.free_priors.items() if name not in self.inner.priors}
        terms = [log_density(prior, params[name]) for name, prior in own.items()]
        return torch.stack([*terms, self.inner.log_prior(params)] if self.inner.free_priors else terms).sum(0)

    def prepare(self, p: Params) -> Params:
        p = self.inner.prepare(p)
        for link in self.links:
            p = link.prepare(p)
        return p

    def admissible(self, p: Params) -> dict[str, Tensor]:
        own = {text: x for link in self.links for text, x in link.admissible(p).items()}
        return self.inner.admissible(p) | own

    def initial(self, p: Params, noise: Noise) -> State:
        """Each error has its stationary scale."""
        state = self.inner.initial(p, noise)
        for link in self.links:
            lasting = link.lasting(p) * p[f"{link.name}_noise"]
            spread = lasting**2 / (1 - p[f"{link.name}_persistence"] ** 2)
            state = state.replace(**dict(zip(_fields(link), (link.at(p, state), spread), strict=True)))
        return state

    def step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        """The model's own step, with the volatility's shock drawn as if the links were linear in it."""
        if self._steered is None:
            return self._weighed(p, state, y, *self.inner.step(p, state, y[..., 0], noise))
        steered, kept, draw = self._steered, list[Tensor | None](), noise.normal()

        def stepped(shock: Tensor) -> tuple[State, Tensor]:
            return self.inner.step(p, state, y[..., 0], SteeredNoise(noise, kept, steered, shock))

        still, pushed = (stepped(torch.full_like(draw, x))[0] for x in (0.0, 1.0))
        readings = []
        for k, link in enumerate(self.links, 1):
            forecast, seen = self._forecast(link, p, state, still, y[..., 0]), ~y[..., k].isnan()
            miss = link.from_data(torch.where(seen, y[..., k], 1.0))[0] - forecast.centre
            slope = torch.where(seen, link.at(p, pushed) - link.at(p, still), 0.0)
            readings.append(Reading(miss, slope, forecast.spread))
        shock, log_ratio = informed_shock(draw, readings, _DEGREES)
        after, log_weight = stepped(shock)
        return self._weighed(p, state, y, after, log_weight + log_ratio)

    def bootstrap_step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        return self._weighed(p, state, y, *self.inner.bootstrap_step(p, state, y[..., 0], noise))

    def simulate(self, p: Params, state: State, noise: Noise) -> tuple[State, Tensor]:
        after, y = self.inner.simulate(p, state, noise)
        columns = [y]
        for link in self.links:
            forecast = self._forecast(link, p, state, after, y)
            value = noise.sample(StudentT(_DEGREES, forecast.centre, forecast.spread.sqrt()))
            kept = _lasting(link, p, forecast, value), torch.zeros_like(value)
            after = after.replace(**dict(zip(_fields(link), kept, strict=True)))
            columns.append(link.to_data(value))
        return after, torch.stack(torch.broadcast_tensors(*columns), -1)

    def lookahead(self, p: Params, state: State, y: Tensor) -> Tensor:
        return self.inner.lookahead(p, state, y[..., 0])

    def when_stale(self, p: Params, state: State) -> State:
        return self.inner.when_stale(p, state).replace(**{name: state[name] for name in self.remembered})

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        """`<measure>_error` is the lasting part of the log of the measure's ratio to its link."""
        errors = {f"{x.name}_error": state[f"log_{x.name}"] - x.at(p, state) for x in self.links}
        return self.inner.derived(p, state) | errors

    def long_run_figures(self, p: Params) -> dict[str, Tensor]:
        return self.inner.long_run_figures(p)

    def risk_neutral(self) -> RiskNeutral:
        return self.inner.risk_neutral()

    def marginal(self, column: str) -> Model | None:
        return self.inner if column == RETURN else None

    def implied_volatility(self, p: Params, state: State, periods: int) -> Tensor | None:
        if not isinstance(link := self.links[0], AffineImplied):
            return None
        return link.variance(link.loadings(p, periods * self.dt), state).sqrt()

    def _forecast(self, link: Link, p: Params, before: State, after: State, y: Tensor) -> _Forecast:
        persistence, (last, unseen) = p[f"{link.name}_persistence"], (before[x] for x in _fields(link))
        centre, spread = link.shock(p, y * self.dt**-0.5 / link.volatility(p, before))
        error = persistence * (last - link.at(p, before)) + centre
        return _Forecast(link.at(p, after) + error, spread + persistence**2 * unseen, spread)

    def _weighed(
        self, p: Params, before: State, y: Tensor, after: State, log_weight: Tensor
    ) -> tuple[State, Tensor]:
        """Add the density of each measure that the period has, and remember it."""
        for k, link in enumerate(self.links, 1):
            forecast, seen = self._forecast(link, p, before, after, y[..., 0]), ~y[..., k].isnan()
            value, log_slope = link.from_data(torch.where(seen, y[..., k], 1.0))
            tail = torch.log(1 + (value - forecast.centre) ** 2 / (_DEGREES * forecast.spread))
            density = _LOG_PEAK + log_slope - (torch.log(forecast.spread) + (_DEGREES + 1) * tail) / 2
            log_weight = log_weight + torch.where(seen, density, 0.0)
            unseen = forecast.spread - (1 - link.lasting(p) ** 2) * forecast.fresh
            last = torch.where(seen, _lasting(link, p, forecast, value), forecast.centre)
            kept = last, torch.where(seen, 0.0, unseen)
            after = after.replace(**dict(zip(_fields(link), kept, strict=True)))
        return after, log_weight


def _lasting(link: Link, p: Params, forecast: _Forecast, value: Tensor) -> Tensor:
    """A measure's log volatility `value`, less the part of its surprise that is gone by the next period."""
    return value - (1 - link.lasting(p)) * forecast.fresh / forecast.spread * (value - forecast.centre)


def _fields(link: Link) -> tuple[str, str]:
    return f"log_{link.name}", f"{link.name}_unseen"


def _implied_link(model: Model, p: Params, years: float) -> Link:
    try:
        form = model.risk_neutral()
    except ValueError:  # a model need not price options
        return Implied(model)
    p = p.replace(**{name: torch.zeros_like(next(iter(p.values()))) for name in form.premia})
    if isinstance(form, Affine) and form.variance_dynamics(form.change_measure(p)):
        return AffineImplied(model, form, years)
    return Implied(model)


def measured_model(
    name: str, build: Callable[..., Model], priors: Mapping[str, Any] | None, **options: Any
) -> Measured:
    """The model of a name such as "se-m1+implied", where `build` makes the one that is wrapped."""
    base, *measures = name.split("+")
    days = options.pop("implied_days", _INDEX_DAYS)
    plain = Measured(build(base, **options), measures)
    for parameter in (priors := dict(priors or {})):
        require_known("parameter", parameter, plain.priors)
    inner = {key: priors.pop(key) for key in plain.inner.priors if key in priors}
    return Measured(build(base, priors=inner, **options), measures, priors, days)


def wrapped_as(config: Mapping[str, Any], named: Model | str | None) -> Model | str | None:
    """A user's own model or its name, with the measures and their priors that a run's `config` has."""
    measures = config["model"].split("+")[1:]
    if not measures or named is None or isinstance(named, Measured):
        return named
    if isinstance(named, str):
        return "+".join([named.split("+")[0], *measures])
    defaults = Measured(named, measures).default_priors()
    saved = {name: config["priors"][name] for name in defaults.keys() & config["priors"].keys()}
    changed = {name: text for name, text in saved.items() if text != prior_text(defaults[name])}
    return Measured(named, measures, changed, config["model_options"].get("implied_days", _INDEX_DAYS))


def unwrapped(model: Model) -> Model:
    """The model of the returns alone."""
    return model.inner if isinstance(model, Measured) else model
