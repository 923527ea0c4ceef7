"""Options at other implied volatilities than the model's: shifted in parallel, or marked to the market."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsej.pricing.black_scholes import black, implied_sd
from torchsej.pricing.contracts import Contracts, Prices
from torchsej.pricing.curves import Expiries
from torchsej.pricing.lattice import early_exercise_premia

_RESOLVED = 1e-8  # a time value below this share of the forward is too near the pricer's error to invert
_WILDEST, _BISECTIONS = 10.0, 44  # of the volatility of a mark


def black_price(terms: Expiries, contracts: Contracts, sd: Tensor, early: Tensor) -> Tensor:
    """By Black's formula, and for those that may pay `early` by a tree. `sd` is `[..., contracts]`."""
    k = torch.log(contracts.strikes / terms.forward)
    prices = terms.forward * terms.discount * black(k, sd, contracts.signs)
    if (early := early.expand_as(prices)).any():

        def chosen(x: Tensor) -> Tensor:
            return x.expand_as(prices)[early]

        prices[early] += early_exercise_premia(
            terms.mapped(chosen), *map(chosen, (contracts.strikes, contracts.signs, sd))
        )
    return prices


def volatility_of(time_values: Tensor, terms: Expiries, strikes: Tensor) -> Tensor:
    """NaN for a time value that is too small to invert."""
    sds = implied_sd(time_values, torch.log(strikes / terms.forward))
    return torch.where(time_values > _RESOLVED, sds / terms.years.sqrt(), torch.nan)


@dataclass(frozen=True)
class Volatilities:
    """The model's implied volatility is that of an American option's European twin.

    Attributes:
        terms: `[scenarios, contracts]`.
        vanilla, early: which contracts are calls or puts, and which of those may pay to exercise early.
        time_values: `[R, variants, ..., N, contracts]`, with each scenario's at its place among `places`.
    """

    terms: Expiries
    contracts: Contracts
    vanilla: Tensor
    early: Tensor
    time_values: Tensor
    places: Tensor

    @property
    def model(self) -> Tensor:
        """`[N, contracts]`, today. NaN where the pricer cannot tell the time value from zero."""
        return volatility_of(
            self.time_values[0, 0, 0].cpu() * self._resolved, self.terms[0], self.contracts.strikes
        )

    @cached_property
    def market(self) -> Tensor:
        """`[contracts]`. NaN without a mark, or for one outside the no-arbitrage bounds."""
        sd = self._marked_sds
        inside = (sd > 1e-9) & (sd < 0.999 * _WILDEST * self.terms.years[0].sqrt())
        return torch.where(inside, sd / self.terms.years[0].sqrt(), torch.nan)

    def moved(self, prices: Tensor, shifts: Tensor) -> Tensor:
        """The model's `prices`, with each scenario's shift in volatility and each mark's gap."""
        marked = self.contracts.marks.isfinite()
        if not (shifts.any() or marked.any()):
            return prices
        terms, sds, quoted = self.terms[:, None], self._sds, marked & self.vanilla
        # A mark keeps its gap in volatility, or its own volatility if the model gives it none.
        held = torch.where(self._resolved, sds - sds[0, 0, 0] * self._life, 0.0)
        after = torch.where(quoted, held + self._marked_sds * self._life, sds)
        after = (after + shifts[:, None, None] * terms.years.sqrt()).clamp(min=0)
        needed = self.vanilla & (quoted | (shifts != 0)[:, None, None])

        def priced(sd: Tensor, early: Tensor) -> Tensor:
            """The tree is run for the estimate alone."""
            plain = black_price(terms, self.contracts, sd, torch.tensor(False))
            return plain - plain[0] + black_price(terms, self.contracts, sd[0], early)

        device, prices = prices.device, prices.cpu()
        new, old = priced(after, needed & self.early), priced(sds, needed & self.early & ~quoted)
        prices = torch.where(quoted, new, torch.where(needed, prices + new - old, prices))
        return torch.where(marked, prices - prices[:, :1, :1] + self.contracts.marks, prices).to(device)

    @property
    def _life(self) -> Tensor:
        """`[scenarios, 1, contracts]`: the share of an sd that is left once a scenario's time has passed."""
        return (self.terms.years / self.terms.years[0]).sqrt()[:, None]

    @cached_property
    def _resolved(self) -> Tensor:
        today = Prices.of(self.time_values[:, 0, 0].cpu())
        return today.price > (_RESOLVED if today.stderr is None else (3 * today.stderr).clamp(min=_RESOLVED))

    @cached_property
    def _sds(self) -> Tensor:
        k = torch.log(self.contracts.strikes / self.terms.forward)[:, None]
        values = self.time_values.detach().cpu()[:, :, self.places].clamp(min=_RESOLVED / 100)
        return implied_sd(values.minimum(k.exp().clamp(max=1) * (1 - 1e-9)), k).nan_to_num(0.0)

    @cached_property
    def _marked_sds(self) -> Tensor:
        """By bisection, since the tree's price is flat in the volatility wherever exercise is best."""
        chosen = self.contracts.marks.isfinite() & self.vanilla
        terms, contracts = self.terms[0, chosen], self.contracts[chosen]
        low, width = torch.zeros_like(terms.years), _WILDEST * terms.years.sqrt()
        for _ in range(_BISECTIONS):
            width = width / 2
            prices = black_price(terms, contracts, low + width, self.early[chosen])
            low = low + width * (prices <= contracts.marks)
        return torch.zeros_like(self.contracts.marks).masked_scatter(chosen, low)
