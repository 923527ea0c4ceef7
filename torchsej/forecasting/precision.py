"""How many paths a simulated value at risk or expected shortfall needs."""

import math

#: The aim for a figure's Monte Carlo error, as a share of the figure.
PRECISION = 0.01
#: Paths are added up to this many paths times periods.
MOST_STEPS = 2**26


def paths_for_precision(paths: int, error: float, *, most: int, batch: int, margin: float) -> int:
    """The paths in all, in whole batches and up to `most`, after some `paths` gave this relative `error`.

    An error falls with the root of the paths. The `margin` saves stopping on a lucky estimate of it.
    The answer is `paths` itself if they are enough, or if there is no room for another batch.
    """
    if not error > PRECISION:
        return paths
    needed = margin * paths * (error / PRECISION) ** 2
    return max(math.ceil(min(needed / batch, most // batch)) * batch, paths)
