import numpy as np

from survaft._typing import Floats, Ints

def standard_scores(
    order: Ints, x: Floats, weights: Floats, event: np.ndarray, strata: Ints, rho: float
) -> Floats: ...
