"""Learn jump and volatility models from a price history, one observation at a time."""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

# The public names. Each is imported on first use, so that reading a file or asking for help loads no torch.
if TYPE_CHECKING:
    from torchsej.book_risk.history import backtest as backtest
    from torchsej.book_risk.risk import risk as risk
    from torchsej.data.options.quotes import load_quotes as load_quotes
    from torchsej.evaluation.comparison import compare as compare
    from torchsej.evaluation.scores import evaluate as evaluate
    from torchsej.filters.filter_likelihood import FilterLikelihood as FilterLikelihood
    from torchsej.filters.particle_filter import ParticleFilter as ParticleFilter
    from torchsej.filters.smoothing import smooth as smooth
    from torchsej.forecasting.forecast import forecast as forecast
    from torchsej.forecasting.predictions import predictions as predictions
    from torchsej.inference.posterior import ConvergenceWarning as ConvergenceWarning
    from torchsej.models.fields import Params as Params
    from torchsej.models.fields import State as State
    from torchsej.models.model import Model as Model
    from torchsej.models.noise import Noise as Noise
    from torchsej.models.registry import get_model as get_model
    from torchsej.models.risk_neutral.form import RiskNeutral as RiskNeutral
    from torchsej.observations.loading import load_returns as load_returns
    from torchsej.pricing.black_scholes import black_scholes as black_scholes
    from torchsej.pricing.black_scholes import implied_volatility as implied_volatility
    from torchsej.pricing.calibration.calibrate import calibrate as calibrate
    from torchsej.pricing.contracts import Prices as Prices
    from torchsej.pricing.option_book import value_options as value_options
    from torchsej.pricing.price import greeks as greeks
    from torchsej.pricing.price import price as price
    from torchsej.pricing.price import vix as vix
    from torchsej.pricing.simulation.paths import Paths as Paths
    from torchsej.pricing.simulation.paths import price_paths as price_paths
    from torchsej.pricing.simulation.paths import simulate_paths as simulate_paths
    from torchsej.runs.books.loading import load_book as load_book
    from torchsej.runs.entry import learn as learn
    from torchsej.runs.entry import load_run as load_run
    from torchsej.runs.entry import resume as resume
    from torchsej.runs.entry import update as update
    from torchsej.runs.posterior import Posterior as Posterior
    from torchsej.simulation.series import simulate as simulate

__version__ = "0.1.0"

_HOMES = {
    alias.name: node.module or ""
    for node in ast.walk(ast.parse(Path(__file__).read_bytes()))
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
    if alias.asname
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchsej' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
