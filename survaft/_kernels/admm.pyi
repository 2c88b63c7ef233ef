from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from survaft._kernels.penalty import PenaltyKernel
from survaft._typing import Floats

class Admm:
    n_iter: int
    def __init__(
        self,
        columns: Floats,
        response: Floats,
        weight: Floats,
        event_weight: Floats,
        first: NDArray[np.intc],
        second: NDArray[np.intc],
        eta: float,
    ) -> None: ...
    def run(
        self,
        penalty: PenaltyKernel,
        coef: Floats,
        relative: float,
        max_iter: int,
        checkpoint: Callable[[], None],
    ) -> bool: ...
    def dual(self) -> Floats: ...
