"""What is known of the parameters on a past date, in the three cases of Fulop, Li and Yu (2015, 4.1).

Case I uses only the returns up to the date. Case II has the whole sample's posterior of the parameters, and
Case III their posterior means, with the states filtered up to the date.
"""

from torch import Tensor

from torchsej.filters.results import weighted_mean
from torchsej.inference.posterior import PosteriorData

CASES = ("I", "II", "III")


def final_parameters(posterior: PosteriorData, case: str, size: int, seed: int) -> dict[str, Tensor]:
    """The parameters that Cases II and III hold fixed: `size` posterior draws, or the posterior means."""
    if case == "II":
        return posterior.sample(size, seed)[0]
    return {name: weighted_mean(x, posterior.weights)[None] for name, x in posterior.params.items()}
