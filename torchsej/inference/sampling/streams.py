"""A sampler's supply of seeds, whose whole state is one count."""

from dataclasses import dataclass

from torchsej.seeds import derive_seed


@dataclass
class Streams:
    """Independent seeds, one after another."""

    seed: int
    label: str
    used: int = 0

    def next(self) -> int:
        self.used += 1
        return derive_seed(self.seed, self.label, self.used)
