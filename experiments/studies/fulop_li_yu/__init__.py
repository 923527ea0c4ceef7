"""Fulop, Li and Yu (2015): the self-exciting models, learned from the S&P 500 of 1980-2012."""

from experiments.studies.fulop_li_yu.evidence import data, evidence, recheck
from experiments.studies.fulop_li_yu.learning import learning
from experiments.studies.fulop_li_yu.options import options
from experiments.studies.fulop_li_yu.posterior import posterior, simulation
from experiments.studies.fulop_li_yu.pricing import pricing
from experiments.studies.fulop_li_yu.volatility import volatility

TITLE = "Fulop, Li and Yu (2015): self-exciting jumps, learning and asset pricing"
PARTS = {
    "data": data,
    "posterior": posterior,
    "evidence": evidence,
    "recheck": recheck,
    "learning": learning,
    "volatility": volatility,
    "pricing": pricing,
    "options": options,
    "simulation": simulation,
}
