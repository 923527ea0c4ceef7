"""A model's traces, which all of its filters share for as long as the model stays as it is."""

from collections.abc import Collection
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, cast

import torch

from torchsej.filters.engines.engine import Settings
from torchsej.filters.engines.exact.hamilton import FiniteChain, RegimeLaw
from torchsej.filters.engines.traced_model import TracedModel
from torchsej.filters.gradients.checkpointing import in_float64
from torchsej.models.fields import Params
from torchsej.models.model import Model
from torchsej.tracing.graph import UntraceableError
from torchsej.tracing.snapshot import Snapshot


class Traces:
    """Call `refresh` before work in which the model may differ from what it was."""

    def __init__(self, model: Model) -> None:
        self._model, self._snapshot = model, cast(Snapshot | None, None)
        self._known: dict[Any, TracedModel | str] = {}

    def refresh(self) -> None:
        if self._snapshot and not self._snapshot.still_holds():
            self._known, self._snapshot = {}, None

    def get(self, settings: Settings | None, p: Params, kinds: Collection[int], bits: int) -> TracedModel:
        """The particle filter with these `settings`, or with None Hamilton's. Raises `UntraceableError`."""
        steps = settings and (settings.proposal, settings.auxiliary)
        modes = tuple(module.training for module in self._model.modules())
        key = steps, frozenset(kinds), bits, modes, next(iter(p.values())).device, *p
        if (found := self._known.get(key)) is None:
            self.refresh()
            found = self._known[key] = self._traced(settings, p, kinds, bits)
            self._snapshot = Snapshot(self._model)
        if isinstance(found, str):
            raise UntraceableError(found)
        return found

    def _traced(
        self, settings: Settings | None, p: Params, kinds: Collection[int], bits: int
    ) -> TracedModel | str:
        model = self._model if settings else RegimeLaw(cast(FiniteChain, self._model))
        trace = partial(TracedModel, model, settings or Settings(), p, kinds)
        if bits == 64:
            with suppress(UntraceableError):  # a model's own code may fix float32
                return in_float64(model, partial(trace, torch.float64))
        try:
            return trace()
        except UntraceableError as error:
            return str(error)


@lru_cache(maxsize=8)
def traces_of(model: Model) -> Traces:
    """Those of the last few models are kept, so that learning many series traces their model once."""
    return Traces(model)
