"""Measure the noise of a log-likelihood estimate, and choose the number of particles from it."""

import math

from torch import Tensor

from torchsej.filters.resampling import systematic
from torchsej.inference.sampling.target import Estimator, Target
from torchsej.inference.sampling.weights import flattened
from torchsej.seeds import make_generator

#: Parameter sets at which the noise is measured, and the estimates made at each.
NOISE_POINTS, NOISE_REPEATS = 16, 3
_WILD = 10.0  # the cap on a measured sd of the log-likelihood
_OUTLYING = 2.5  # times the median sd, beyond which one row would set M for all
_MEAN_SD = math.sqrt(math.pi) / 2  # the expected sample sd of three standard normal draws
_CLOSE_ENOUGH = (0.7, 1.3)  # variances over the aim that a measurement cannot tell from it
#: M changes by this power of the excess variance, and by no more than the second figure at one time. The
#: measurement is rough, and the variance falls faster than 1 / M.
_DAMPING, _MOST_GROWTH = 0.75, 3
VECTOR = 32  # particles that the kernel steps for the price of one
#: From one vector of particles to two, a twisted filter's variance falls about fourfold, and its cost rises
#: by less than twofold. So one vector is kept only while the noise is under this share of the aim.
_ONE_VECTOR_NOISE = 0.4


def centre_of(theta: Tensor, log_weights: Tensor) -> Tensor:
    """The draw nearest to the weighted mean, which itself may lie between two modes or be inadmissible."""
    weights = flattened(log_weights, NOISE_POINTS)
    rows = theta[systematic(weights, 64, make_generator(0))]
    return rows[((rows - rows.mean(0)) / (rows.std(0) + 1e-300)).square().sum(1).argmin()]


def measure_noise(
    target: Target, theta: Tensor, log_weights: Tensor, time: int, estimator: Estimator, seed: int
) -> float:
    """The mean sd of the log-likelihood estimate among these weighted rows.

    A mean of variances would be ruled by the rare filter that comes out far too low, and costs one draw.
    """
    if target.exact:
        return 0.0
    rows = theta[systematic(flattened(log_weights, NOISE_POINTS), NOISE_POINTS, make_generator(seed))]
    repeats = target.evaluate(rows.repeat(NOISE_REPEATS, 1), time, estimator, seed)[0]
    sds = repeats.reshape(NOISE_REPEATS, -1).std(0).nan_to_num(nan=math.inf).clamp(max=_WILD)
    return float(sds.clamp(max=_OUTLYING * sds.median()).mean()) / _MEAN_SD


def particles_for(aim: float, noise: float, particles: int, least: int, most: int) -> int:
    """The M, from `least` to `most`, that should turn a `noise` measured at `particles` into `aim`."""
    excess = (noise / aim) ** 2
    if particles > VECTOR or (particles == VECTOR and noise > _ONE_VECTOR_NOISE * aim):
        least = max(least, 2 * VECTOR)
    if not _CLOSE_ENOUGH[0] < excess < _CLOSE_ENOUGH[1]:
        particles = VECTOR * math.ceil(
            particles * min(max(excess**_DAMPING, 0.5), _MOST_GROWTH) / VECTOR - 0.25
        )
    return min(max(particles, least, min(VECTOR, most) if excess > 1 else 1), most)
