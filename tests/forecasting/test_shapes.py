import numpy as np
import torch
from scipy import stats

from torchsej.forecasting.shapes import SkewedTShape


def test_the_t_distribution_function_is_scipys_from_the_centre_to_the_far_tail():
    sizes = np.r_[0, np.geomspace(1e-9, 1e12, 300), np.inf]
    df, z = np.meshgrid(np.geomspace(0.5, 1e4, 40), np.r_[-sizes, sizes])
    found = SkewedTShape(torch.tensor(df), torch.zeros(df.shape).double()).cdf(torch.tensor(z)).numpy()
    exact = stats.t.cdf(z, df)
    np.testing.assert_allclose(found, exact, rtol=1e-9, atol=1e-25)
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-10)
