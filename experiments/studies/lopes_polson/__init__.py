"""Lopes and Polson (2009): SV, SVJ and GARCH, fitted to 2002-2006 and filtered through 2007."""

from experiments.studies.lopes_polson.crisis import crisis
from experiments.studies.lopes_polson.estimates import estimates

TITLE = "Lopes and Polson (2009): S&P 500 and Nasdaq volatility in the credit crisis"
PARTS = {"estimates": estimates, "crisis": crisis}
