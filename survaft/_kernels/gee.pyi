import numpy as np

from survaft._typing import Floats, Ints

class GeeSteps:
    correlation: Floats
    instruments: Floats
    loss: float
    def __init__(
        self,
        columns: Floats,
        response: Floats,
        event: np.ndarray,
        bounds: Ints,
        visit: Ints,
        by_margin: Ints,
        stops: Ints,
        kind: int,
    ) -> None: ...
    def iterate(
        self, weight: Floats, coef: Floats, near: float, narrow: float, limit: int, hold: bool
    ) -> int: ...
