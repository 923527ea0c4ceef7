"""The contract between a model and every algorithm.

A period has three parts, each a pure, elementwise torch function:

    state  = transition(p, state, noise)     the latent variables that the return depends on
    y      ~ observation(p, state)
    state  = feedback(p, state, y, noise)    how the return moves the state: leverage, self-excitation

Simulation and the bootstrap filter follow from these. A model gets a better filter by overriding
`propose`, or `step` as a whole. In place of `initial`, `transition` and `propose` it may give their
distributions: `initial_law`, `transition_law` and `proposal_law`.
"""

import copy
from collections.abc import Collection, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, constraints

from torchsej.messages import InputError, Option
from torchsej.models.fields import Params, State
from torchsej.models.noise import Noise
from torchsej.models.parameter_values import checked_value
from torchsej.models.priors.calm import Scaling, VolatilityScaled, marked_scaling
from torchsej.models.priors.prior import Prior, bounds, log_density, make_prior, with_true_support
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.seeds import derive_seed, global_stream, resolve_seed
from torchsej.spelling import require_known

TRADING_DAYS = 252


class Model(nn.Module):
    """A state-space model of returns. Parameters arrive as `[N, 1]` and states as `[N, M]` or `[N, M, d]`.

    The fields that `initial` returns are carried from period to period. Any other field that a period
    adds to the state, such as the day's jump, is reported for that period and then dropped.

    Args:
        periods_per_year: observations in a year; `dt` is its inverse. If it is left out, `learn` takes the
            data's, unless the model's own `__init__` uses the frequency. Anything else takes 252.
        priors: by parameter, a distribution, its text form, or a number that fixes the parameter.
    """

    #: True if a step draws nothing, so that one particle gives the exact likelihood.
    deterministic: bool = False
    #: True to refuse data that cannot be decimal log returns, such as prices and percentages. Filters then
    #: also skip the periods in which the price is stale.
    plain_returns: bool = False
    #: The column that is observed, or a tuple of K columns, and then `y` has a last dimension of K.
    #: By default it is the one column that is no covariate.
    observed: str | tuple[str, ...] | None = None
    #: Columns whose value for the period arrives in `p`, as `[N, 1]`; not in `prepare` or `derived`.
    covariates: tuple[str, ...] = ()
    #: The last of the observed columns, if they are no returns. They may be NaN, which `step` must allow for.
    measures: tuple[str, ...] = ()
    #: Carried fields on which no later weight depends, so that a twisted filter can ignore them.
    residuals: tuple[str, ...] = ()

    def __init__(
        self, periods_per_year: float | None = None, priors: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.name = f"{type(self).__module__}:{type(self).__qualname__}"
        #: Whether `periods_per_year` was given, and is not just the default.
        self.frequency_given = periods_per_year is not None
        defaults = self._set_frequency(TRADING_DAYS if periods_per_year is None else periods_per_year)
        self._supports = {
            name: x.support or constraints.real for name, x in defaults.items()
        } | self.supports()
        self.priors: dict[str, Prior] = dict(defaults)
        for name, given in (priors or {}).items():
            require_known("parameter", name, defaults)
            self.priors[name] = self._checked_prior(name, given, isinstance(defaults[name], VolatilityScaled))

    def at_frequency(self, periods_per_year: float) -> Self:
        """A copy for data of this frequency. It shares the weights, and its default priors follow `dt`."""
        codes = (getattr(x.__init__, "__code__", None) for x in type(self).__mro__)  # type: ignore[misc]
        own = [x for x in codes if x and x is not Model.__init__.__code__]
        if periods_per_year != self.periods_per_year and any(
            {"dt", "periods_per_year"} & {*x.co_names, *x.co_varnames} for x in own
        ):  # what its `__init__` worked out from the frequency would stay as it is
            cure = "Build it with ", Option("periods_per_year", periods_per_year), "."
            raise InputError(f"{self.name} was built for {self.periods_per_year:g} periods a year. ", *cure)
        model = copy.copy(self)
        model.frequency_given, defaults = True, model._set_frequency(periods_per_year)
        model.priors = {
            name: defaults[name] if x is self._defaults.get(name) else x for name, x in self.priors.items()
        }
        return model

    def _set_frequency(self, periods: float) -> dict[str, Distribution]:
        """Gives the default priors at that frequency."""
        if not (isinstance(periods, int | float) and 0 < periods < float("inf")):
            raise InputError(Option("periods_per_year"), f" must be a positive number, not {periods!r}.")
        self.periods_per_year, self.dt = periods, 1 / periods
        self._defaults = {name: with_true_support(name, x) for name, x in self.default_priors().items()}
        return self._defaults

    # What a model defines

    def default_priors(self) -> dict[str, Distribution]:
        """Name the parameters, in order, each with its prior. A model of torch weights alone has none."""
        return {}

    def initial(self, p: Params, noise: Noise) -> State:
        """Draw the state before the first period."""
        return State(self._draws(self.initial_law(p), noise))

    def transition(self, p: Params, state: State, noise: Noise) -> State:
        """Draw the latent variables that this period's return depends on."""
        return state.replace(**self._draws(self.transition_law(p, state), noise))

    def observation(self, p: Params, state: State) -> Distribution:
        """The law of the period's log return."""
        raise NotImplementedError(f"{type(self).__name__} must define observation.")

    def feedback(self, p: Params, state: State, y: Tensor, noise: Noise) -> State:
        """Move the state once the return `y` is known, as in `return state.replace(h=...)`."""
        return state

    # The same by distributions, each field's under its name. A vector has an event shape, or is `[N, M, d]`.

    def initial_law(self, p: Params) -> Mapping[str, Distribution]:
        """The law of the state before the first period."""
        raise NotImplementedError(f"{type(self).__name__} must define initial or initial_law.")

    def transition_law(self, p: Params, state: State) -> Mapping[str, Distribution]:
        """The law of the period's latent variables. A field that is left out stays as it is."""
        return {}

    def proposal_law(self, p: Params, state: State, y: Tensor) -> Mapping[str, Distribution]:
        """What the filter draws from, knowing `y`, in place of some or all of `transition_law`."""
        return {}

    # What a model may refine

    def supports(self) -> dict[str, constraints.Constraint]:
        """The values a parameter may take, where these differ from its default prior's support."""
        return {}

    def admissible(self, p: Params) -> dict[str, Tensor]:
        """Joint conditions, each in words with where it holds. Elsewhere the likelihood is zero."""
        return {}

    def prepare(self, p: Params) -> Params:
        """Add constants derived from the parameters, each `[N, 1]`. Runs once a call, in float64."""
        return p

    def propose(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor | float]:
        """Draw in place of `transition`, knowing `y`; also give log(transition / proposal density)."""
        if not (proposals := self.proposal_law(p, state, y)):
            return self.transition(p, state, noise), 0.0
        laws = self.transition_law(p, state)
        for name in proposals:
            require_known("field of transition_law", name, laws)
        draws = self._draws({**laws, **proposals}, noise)
        ratios = [laws[name].log_prob(draws[name]) - q.log_prob(draws[name]) for name, q in proposals.items()]
        first, *others = (x.flatten(2).sum(2) if x.ndim > 2 else x for x in ratios)
        return state.replace(**draws), sum(others, first)

    def step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        """One filter step: the next state given the return `y`, and its log weight."""
        state, log_ratio = self.propose(p, state, y, noise)
        state, log_weight = self._observe(p, state, y, noise)
        return state, log_weight + log_ratio

    def lookahead(self, p: Params, state: State, y: Tensor) -> Tensor:
        """A guess at log p(y | state) before the step, by which the auxiliary filter resamples."""
        raise InputError(f"{self.name} has no lookahead, so it cannot use ", Option("auxiliary", True), ".")

    def when_stale(self, p: Params, state: State) -> State:
        """What is reported for a period whose price is stale. A field that is left out is zero."""
        return state

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        """Quantities to report beside the state. `volatility` is per year, in decimals."""
        return {}

    def long_run_figures(self, p: Params) -> dict[str, Tensor]:
        """What prepared parameters imply for the long run and for the tails of jumps: name -> `[N, 1]`.

        A long-run volatility is the root of the stationary mean variance, per year, and is infinite where the
        model is explosive. A tail index is the rate at which the density of jump sizes decays on that side.
        """
        return {}

    def marginal(self, column: str) -> "Model | None":
        """A model of one observed column alone, on the same parameters and state, for one-step forecasts.

        By default there is none, and the column's law is taken from `observation`.
        """
        return None

    def implied_volatility(self, p: Params, state: State, periods: int) -> Tensor | None:
        """The risk-neutral volatility over the next `periods`, per year, if the model learns one."""
        return None

    def risk_neutral(self) -> RiskNeutral:
        """The model under the pricing measure."""
        raise ValueError(f"{self.name} cannot price options: give it a risk_neutral method.")

    @property
    def finite_states(self) -> int:
        """If the whole state is a Markov chain, its number of values: Hamilton's filter is then exact."""
        return 0

    # What follows from the above

    def bootstrap_step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        """The filter step that proposes blindly, from `transition`."""
        return self._observe(p, self.transition(p, state, noise), y, noise)

    def simulate(self, p: Params, state: State, noise: Noise) -> tuple[State, Tensor]:
        """One period: the next state and the log return."""
        state = self.transition(p, state, noise)
        y = noise.sample(self.joint_observation(p, state))
        return State(self.feedback(p, state, y, noise)), y

    def joint_observation(self, p: Params, state: State) -> Distribution:
        """`observation`, as one law for all the observed columns."""
        law = self.observation(p, state)
        if not isinstance(self.observed, tuple):
            if law.event_shape:
                raise ValueError(f"{self.name} observes a vector, so name the columns in `observed`.")
            return law
        if (shape := law.batch_shape + law.event_shape)[-1:] != (len(self.observed),):
            raise ValueError(
                f"{self.name}.observation must have shape [N, M, {len(self.observed)}], for the columns "
                f"{', '.join(self.observed)}, not {list(shape)}."
            )
        return law if law.event_shape else Independent(law, 1)

    def _long_run_volatilities(self, p: Params, state: State) -> dict[str, Tensor]:
        """The derived volatilities at a `state` that gives the variance its stationary mean."""
        derived = self.derived(p, state)
        return {f"long_run_{name}": x for name, x in derived.items() if name.endswith("volatility")}

    def _observe(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        return State(self.feedback(p, state, y, noise)), self.joint_observation(p, state).log_prob(y)

    def _draws(self, laws: Mapping[str, Distribution], noise: Noise) -> dict[str, Tensor]:
        if not isinstance(laws, Mapping):
            raise ValueError(
                f"The laws of {self.name} must be a dict such as {{'h': Normal(...)}}, not {laws!r}."
            )
        for name, law in laws.items():
            if len(law.batch_shape) == 1:
                raise ValueError(
                    f"The law of {name} has batch shape {list(law.batch_shape)}, but must broadcast to "
                    "[N, M] or [N, M, d]. For one vector, wrap it as Independent(law, 1)."
                )
        return {name: noise.sample(law) for name, law in laws.items()}

    # Parameters

    @property
    def free_priors(self) -> dict[str, Distribution]:
        """The priors of the parameters that are not fixed."""
        return {name: prior for name, prior in self.priors.items() if isinstance(prior, Distribution)}

    def own_tensors(self) -> dict[str, Tensor]:
        """The model's own tensors by name: torch parameters, buffers, and attributes that need a gradient."""
        loose = {
            f"{path}.{name}".lstrip("."): x
            for path, module in self.named_modules()
            for name, x in vars(module).items()
            if isinstance(x, Tensor) and x.requires_grad
        }
        every = dict(self.named_parameters()) | dict(self.named_buffers()) | loose
        return {name: x for name, x in every.items() if x.is_floating_point()}

    def limits(self, name: str) -> tuple[float, float]:
        """The ends of a parameter's support."""
        return bounds(self._supports[name])

    def sample_prior(self, size: int, seed: int | None = None) -> dict[str, Tensor]:
        """Draw `size` parameter sets: name -> float64 tensor `[size]`, fixed parameters included."""
        draws = self._sample_as_written(size, resolve_seed(seed))
        scaling = marked_scaling(self._scaling, self.priors, draws)
        return scaling.shrunk(draws) if scaling else draws

    def log_prior(self, params: Mapping[str, Tensor]) -> Tensor:
        """The joint log density of the free parameters, -inf outside its support."""
        if not (scaling := marked_scaling(self._scaling, self.priors, params)):
            return self._log_prior_as_written(params)
        written, log_jacobian = scaling.as_written(params)
        return self._log_prior_as_written(written) + log_jacobian

    def _scaling(self, p: Params) -> Scaling | None:
        """How the parameters whose default priors are `VolatilityScaled` follow the volatility."""
        return None

    def _sample_as_written(self, size: int, seed: int) -> dict[str, Tensor]:
        with global_stream(derive_seed(seed, "prior")):
            return {
                name: prior.sample((size,)).to("cpu", torch.float64)
                if isinstance(prior, Distribution)
                else torch.full((size,), prior, dtype=torch.float64)
                for name, prior in self.priors.items()
            }

    def _log_prior_as_written(self, params: Mapping[str, Tensor]) -> Tensor:
        densities = [log_density(prior, params[name]) for name, prior in self.free_priors.items()]
        return torch.stack(densities).sum(0)

    def bind(
        self, params: Mapping[str, Any], device: torch.device | str = "cpu", may_vanish: Collection[str] = ()
    ) -> Params:
        """Check a user's parameters, and give them as float64 `[N, 1]`, with `prepare`'s constants.

        Each is a number or has shape `[N]`. One that the priors fix may be left out. Those named in
        `may_vanish` may be zero, whatever their support.
        """
        given = dict(params)
        for name in given:
            require_known(f"{self.name} parameter", name, self.priors)
        if missing := [name for name in self.free_priors if name not in given]:
            raise ValueError(f"Missing {self.name} parameters: {', '.join(missing)}. Give a value for each.")
        supports = self._supports | dict.fromkeys(may_vanish, constraints.nonnegative)
        values = {
            name: checked_value(name, given.get(name, x), supports[name]) for name, x in self.priors.items()
        }
        sizes = {name: len(value) for name, value in values.items() if len(value) != 1}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"Parameters must be numbers or share one length N, but have lengths {sizes}.")
        size = max(sizes.values(), default=1)
        return self.prepare(Params({k: v.to(device).expand(size)[:, None] for k, v in values.items()}))

    def require_admissible(self, p: Params) -> None:
        """Raise where an algorithm cannot answer with a zero likelihood, as in simulation and pricing."""
        for condition, holds in self.admissible(p).items():
            if not holds.is_meta and not holds.all():
                raise ValueError(f"{self.name} needs {condition}, which these parameters break.")

    def _checked_prior(self, name: str, given: Any, may_scale: bool) -> Prior:
        borrowed = isinstance(given, VolatilityScaled) and not may_scale  # another model's default
        prior = make_prior(name, given.base if borrowed else given, self._supports[name])
        if isinstance(prior, float):
            checked_value(name, prior, self._supports[name])
        elif isinstance(prior, VolatilityScaled) and not may_scale:
            raise ValueError(f"The prior of {name} cannot be VolatilityScaled, since its default is not.")
        return prior
