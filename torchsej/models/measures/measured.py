"""Any model of returns, with an implied volatility or a realised variance as further observations.

The returns keep the wrapped model's law. Each measure follows the state as `links` describes, with errors as
in `errors`. A precise measure would leave weight on few of the particles that the model's own step
proposes, so the filter draws the normal shock that moves the volatility from its law given the measures.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchsej.data.read_options import MEASURES
from torchsej.models.columns import RETURN
from torchsej.models.fields import Params, State
from torchsej.models.measures.errors import DEGREES, ErrorLaw, bias_correction
from torchsej.models.measures.links import AffineImplied, Implied, Link, Realised
from torchsej.models.measures.steering import (
    ShockProposal,
    ShockReading,
    SteeredNoise,
    Trial,
    blind_shock,
    informed_shock,
)
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.priors.prior import log_density, prior_text
from torchsej.models.risk_neutral.form import Affine, RiskNeutral
from torchsej.seeds import derive_seed, resolve_seed
from torchsej.spelling import require_known

_OPTIONS = ("implied_days", "implied_persistence", "realised_persistence")
_INDEX_DAYS = 30  # the calendar days that the VIX looks ahead


class Measured(Model):
    """`model`, observing `measures` beside the return: "implied", "realised" or both.

    The state gains `<measure>_error`, the log of the measure's ratio to its link.

    Args:
        priors: those of the links' parameters. The model keeps its own.
        implied_days: the calendar days that the implied volatility looks ahead.
        implied_persistence, realised_persistence: the correlation of a measure's error with the one before.
            By default a month of an index's values count as one, and a realised variance's are independent.
    """

    def __init__(
        self,
        model: Model,
        measures: Sequence[str],
        priors: Mapping[str, Any] | None = None,
        implied_days: float | None = None,
        implied_persistence: float | None = None,
        realised_persistence: float | None = None,
    ) -> None:
        for name in measures:
            require_known("measure", name, MEASURES)
        if model.observed is not None:
            raise ValueError(f"{model.name} names its own observed columns, so it can take no {measures[0]}.")
        days = _INDEX_DAYS if implied_days is None else implied_days
        if not (isinstance(days, int | float) and 0 < days < float("inf")):
            raise ValueError(f"implied_days must be a positive number, not {days!r}.")
        self.measures = tuple(name for name in MEASURES if name in measures)
        given = {"implied": implied_persistence, "realised": realised_persistence}
        self.errors = {name: ErrorLaw.of(name, given[name], model.periods_per_year) for name in self.measures}
        trial = Trial(model)
        self.links = [
            _implied_link(model, trial.p, days / 365) if name == "implied" else Realised(model)
            for name in self.measures
        ]
        super().__init__(model.periods_per_year, priors)
        if shared := [name for name in self.priors if name in model.priors]:
            raise ValueError(f"{model.name} has a parameter {shared[0]}, as the measures do. Rename it.")
        self.inner, self.frequency_given = model, model.frequency_given
        self._shocks = {name: trial.shock_to_volatility(name) for name in ("step", "bootstrap_step")}
        self.priors = model.priors | self.priors
        self._supports = model._supports | self._supports
        self.name = "+".join([model.name, *self.measures])
        options = zip(_OPTIONS, (implied_days, implied_persistence, realised_persistence), strict=True)
        self.model_options = getattr(model, "model_options", {}) | {k: x for k, x in options if x is not None}
        self.observed, self.covariates = (RETURN, *self.measures), model.covariates
        self.residuals = tuple(f"{name}_error" for name in self.measures)
        self.deterministic, self.plain_returns = model.deterministic, True

    def at_frequency(self, periods_per_year: float) -> "Measured":
        own = {
            k: x for k, x in self.priors.items() if k not in self.inner.priors and x is not self._defaults[k]
        }
        options = {k: x for k, x in self.model_options.items() if k in _OPTIONS}
        return Measured(self.inner.at_frequency(periods_per_year), self.measures, own, **options)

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
        errors = {f"{name}_error": torch.zeros_like(p[f"{name}_noise"]) for name in self.measures}
        return self.inner.initial(p, noise).replace(**errors)

    def step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        """The model's own step, with the volatility's shock drawn as if the links were linear in it."""
        return self._stepped("step", informed_shock, p, state, y, noise)

    def bootstrap_step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        return self._stepped("bootstrap_step", blind_shock, p, state, y, noise)

    def simulate(self, p: Params, state: State, noise: Noise) -> tuple[State, Tensor]:
        after, y = self.inner.simulate(p, state, noise)
        columns, errors = [y], {}
        for link, field in zip(self.links, self.residuals, strict=True):
            law = self.errors[link.name].following(state[field], p[f"{link.name}_noise"])
            errors[field] = noise.sample(law)
            columns.append(link.to_data(link.at(p, state, after, y) + errors[field]))
        return after.replace(**errors), torch.stack(torch.broadcast_tensors(*columns), -1)

    def lookahead(self, p: Params, state: State, y: Tensor) -> Tensor:
        return self.inner.lookahead(p, state, y[..., 0])

    def when_stale(self, p: Params, state: State) -> State:
        return self.inner.when_stale(p, state).replace(**{name: state[name] for name in self.residuals})

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        return self.inner.derived(p, state)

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

    def _stepped(
        self, method: str, choose: ShockProposal, p: Params, state: State, y: Tensor, noise: Noise
    ) -> tuple[State, Tensor]:
        """Run that `method` of the model with two trial shocks to its volatility, and then a chosen one."""
        step, number = getattr(self.inner, method), self._shocks[method]
        if number is None:
            return self._weighed(p, state, y, *step(p, state, y[..., 0], noise))
        kept, draw = list[Tensor | None](), noise.normal()

        def given(shock: Tensor) -> tuple[State, Tensor]:
            return step(p, state, y[..., 0], SteeredNoise(noise, kept, number, shock))

        trials, readings = [given(torch.full_like(draw, x))[0] for x in (0.0, 1.0)], []
        for k, link in enumerate(self.links, 1):
            (still, pushed), seen = (link.at(p, state, x, y[..., 0]) for x in trials), ~y[..., k].isnan()
            miss = link.from_data(torch.where(seen, y[..., k], 1.0))[0] - still
            spread = self.errors[link.name].spread(p[f"{link.name}_noise"])
            readings.append(ShockReading(miss, torch.where(seen, pushed - still, 0.0), spread))
        shock, log_ratio = choose(draw, readings, DEGREES)
        after, log_weight = given(shock)
        correction = bias_correction(readings, list(self.errors.values()))
        return self._weighed(p, state, y, after, log_weight + log_ratio + correction)

    def _weighed(
        self, p: Params, before: State, y: Tensor, after: State, log_weight: Tensor
    ) -> tuple[State, Tensor]:
        """Add the weighted log density of each measure that the period has."""
        errors = {}
        for k, (link, field) in enumerate(zip(self.links, self.residuals, strict=True), 1):
            value, log_slope = link.from_data(torch.where(seen := ~y[..., k].isnan(), y[..., k], 1.0))
            error, law = value - link.at(p, before, after, y[..., 0]), self.errors[link.name]
            density = law.log_density(error, p[f"{link.name}_noise"]) + log_slope
            log_weight = log_weight + torch.where(seen, law.weight * density, 0.0)
            errors[field] = torch.where(seen, error, law.persistence * before[field])
        return after.replace(**errors), log_weight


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
    own = {key: options.pop(key) for key in _OPTIONS if key in options}
    plain = Measured(build(base, **options), measures)
    for parameter in (priors := dict(priors or {})):
        require_known("parameter", parameter, plain.priors)
    inner = {key: priors.pop(key) for key in plain.inner.priors if key in priors}
    return Measured(build(base, priors=inner, **options), measures, priors, **own)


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
    own = {key: x for key, x in config["model_options"].items() if key in _OPTIONS}
    return Measured(named, measures, changed, **own)


def unwrapped(model: Model) -> Model:
    """The model of the returns alone."""
    return model.inner if isinstance(model, Measured) else model
