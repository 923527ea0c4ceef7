"""Learn jump and volatility models from a price history, one observation at a time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsej.analysis.books.history import backtest as backtest
    from torchsej.analysis.books.risk import risk as risk
    from torchsej.analysis.calibration import calibrate as calibrate
    from torchsej.analysis.comparison import compare as compare
    from torchsej.analysis.evaluation import evaluate as evaluate
    from torchsej.analysis.forecast import forecast as forecast
    from torchsej.analysis.option_book import value_options as value_options
    from torchsej.analysis.predictions import predictions as predictions
    from torchsej.data import load_returns as load_returns
    from torchsej.data.quotes import load_quotes as load_quotes
    from torchsej.filters.filter_likelihood import FilterLikelihood as FilterLikelihood
    from torchsej.filters.particle_filter import ParticleFilter as ParticleFilter
    from torchsej.filters.smoothing import smooth as smooth
    from torchsej.inference.posterior import ConvergenceWarning as ConvergenceWarning
    from torchsej.models.fields import Params as Params
    from torchsej.models.fields import State as State
    from torchsej.models.model import Model as Model
    from torchsej.models.noise import Noise as Noise
    from torchsej.models.registry import get_model as get_model
    from torchsej.models.risk_neutral.form import RiskNeutral as RiskNeutral
    from torchsej.models.simulation import simulate as simulate
    from torchsej.pricing.black_scholes import black_scholes as black_scholes
    from torchsej.pricing.black_scholes import implied_volatility as implied_volatility
    from torchsej.pricing.contracts import Prices as Prices
    from torchsej.pricing.greeks import greeks as greeks
    from torchsej.pricing.paths import Paths as Paths
    from torchsej.pricing.paths import simulate_paths as simulate_paths
    from torchsej.pricing.price import price as price
    from torchsej.pricing.price import price_paths as price_paths
    from torchsej.pricing.vix import vix as vix
    from torchsej.runs.book import load_book as load_book
    from torchsej.runs.entry import learn as learn
    from torchsej.runs.entry import load_run as load_run
    from torchsej.runs.entry import resume as resume
    from torchsej.runs.entry import update as update
    from torchsej.runs.posterior import Posterior as Posterior

__version__ = "0.1.0"

# Each name is imported on first use, so that reading a file or asking for help does not load torch.
_HOMES = {
    "load_returns": "torchsej.data",
    "load_quotes": "torchsej.data.quotes",
    "learn": "torchsej.runs.entry",
    "Posterior": "torchsej.runs.posterior",
    "ConvergenceWarning": "torchsej.inference.posterior",
    "ParticleFilter": "torchsej.filters.particle_filter",
    "smooth": "torchsej.filters.smoothing",
    "Model": "torchsej.models.model",
    "State": "torchsej.models.fields",
    "Params": "torchsej.models.fields",
    "Noise": "torchsej.models.noise",
    "get_model": "torchsej.models.registry",
    "simulate": "torchsej.models.simulation",
    "RiskNeutral": "torchsej.models.risk_neutral.form",
    "price": "torchsej.pricing.price",
    "Prices": "torchsej.pricing.contracts",
    "simulate_paths": "torchsej.pricing.paths",
    "Paths": "torchsej.pricing.paths",
    "price_paths": "torchsej.pricing.price",
    "black_scholes": "torchsej.pricing.black_scholes",
    "implied_volatility": "torchsej.pricing.black_scholes",
    "greeks": "torchsej.pricing.greeks",
    "calibrate": "torchsej.analysis.calibration",
    "value_options": "torchsej.analysis.option_book",
    "vix": "torchsej.pricing.vix",
    "FilterLikelihood": "torchsej.filters.filter_likelihood",
    "predictions": "torchsej.analysis.predictions",
    "forecast": "torchsej.analysis.forecast",
    "compare": "torchsej.analysis.comparison",
    "evaluate": "torchsej.analysis.evaluation",
    "risk": "torchsej.analysis.books.risk",
    "backtest": "torchsej.analysis.books.history",
    "load_book": "torchsej.runs.book",
    "load_run": "torchsej.runs.entry",
    "resume": "torchsej.runs.entry",
    "update": "torchsej.runs.entry",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchsej' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
