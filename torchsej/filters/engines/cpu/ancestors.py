"""Resampling in O(M), in numba: each particle's parent, with the particles as they stand or sorted."""

import numpy as np

from torchsej.filters.engines.compilation import compiled_inner
from torchsej.filters.engines.cpu.arguments import Workspace
from torchsej.filters.engines.cpu.randomness import uniform

_SLOT_BITS, _SLOT = np.uint64(32), 2**32  # a weight that is due one offspring is counted as this much


@compiled_inner
def choose_ancestors(
    weights: np.ndarray, total: float, particles: int, key: np.uint64, stratified: bool, ancestors: np.ndarray
) -> None:
    """Systematic or stratified resampling in O(M), by counting offspring; `ancestors` has a spare slot."""
    last = particles - 1
    while last > 0 and weights[last] == 0:
        last -= 1
    scale, position, offset = particles / total, 0.0, uniform(key, 0)
    for i in range(particles):
        ancestors[i] = 0
    # Each particle is counted in the slot after its last child. A slot's parent is then a running sum, where
    # a running maximum would be compiled to a branch that the processor cannot predict.
    if stratified:
        for i in range(last):
            position += weights[i] * scale
            ancestors[np.uint64(min(int(position + uniform(key, int(position))), particles))] += 1
    else:
        for i in range(last):
            offset += weights[i] * scale
            ancestors[np.uint64(min(int(offset), particles))] += 1
    parent = np.uint32(0)
    for i in range(particles):
        parent = np.uint32(parent + ancestors[i])
        ancestors[i] = parent


@compiled_inner
def choose_sorted_ancestors(
    space: Workspace,
    total: float,
    particles: int,
    bins: int,
    key: np.uint64,
    stratified: bool,
    ancestors: np.ndarray,
) -> None:
    """`choose_ancestors`, with the particles taken in the order of `space.keys`, which are below `bins`.

    It is a counting sort that counts weight, in whole numbers, so no particle is moved before it is drawn.
    """
    weights, keys, edges, shares, within = (
        space.weights,
        space.keys,
        space.edges,
        space.shares[0],
        space.shares[1],
    )
    scale, offset = np.float32(particles / total * _SLOT), np.uint64(uniform(key, 0) * _SLOT)
    for i in range(particles):
        shares[i], ancestors[i] = np.int64(weights[i] * scale), 0
    for b in range(bins):
        edges[b] = 0
    for i in range(particles):
        own_bin = keys[i]
        within[i], edges[own_bin] = edges[own_bin], edges[own_bin] + shares[i]
    before = np.uint64(0)
    for b in range(bins):
        edges[b], before = before, before + edges[b]
    # A particle with children marks the first one's slot, and any other marks the spare slot. The slots are
    # found in a loop of their own, which the compiler can vectorise.
    for i in range(particles):
        within[i] += edges[keys[i]]
    spare = np.uint64(particles)
    if stratified:
        for i in range(particles):
            first, following = _stratum(within[i], key), _stratum(within[i] + shares[i], key)
            within[i] = min(first, spare) if following > first else spare
    else:
        for i in range(particles):
            first, following = (
                (within[i] + offset) >> _SLOT_BITS,
                (within[i] + shares[i] + offset) >> _SLOT_BITS,
            )
            within[i] = min(first, spare) if following > first else spare
    for i in range(particles):
        ancestors[within[i]] = i + 1
    parent = np.uint32(1)
    for i in range(particles):
        parent = ancestors[i] if ancestors[i] else parent
        ancestors[i] = parent - 1


@compiled_inner
def draw_sample(
    weights: np.ndarray, total: float, particles: int, fields: np.ndarray, span: np.ndarray, draws: np.ndarray
) -> None:
    """Fill the slots of `draws` `[K, size]` that lie in `span`, evenly through the cumulative weights."""
    low, high, last = span[0], span[1], particles - 1
    while last > 0 and weights[last] == 0:
        last -= 1
    chosen, reached = 0, np.float64(weights[0])
    for slot in range(max(int(np.ceil(low)), 0), min(int(np.ceil(high)), draws.shape[1])):
        target = (slot - low) / (high - low) * total
        while reached <= target and chosen < last:
            chosen += 1
            reached += weights[chosen]
        for k in range(len(fields)):
            draws[k, slot] = fields[k, chosen]


@compiled_inner
def _stratum(position: np.uint64, key: np.uint64) -> np.uint64:
    """How many of stratified resampling's points lie before a position in the cumulative weight."""
    return (position + np.uint64(uniform(key, np.int64(position >> _SLOT_BITS)) * _SLOT)) >> _SLOT_BITS
