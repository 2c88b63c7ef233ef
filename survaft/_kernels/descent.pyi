from collections.abc import Callable

from survaft._kernels.penalty import PenaltyKernel
from survaft._typing import Floats

class CoordinateDescent:
    def __init__(self, columns: Floats) -> None: ...
    def solve(
        self,
        penalty: PenaltyKernel,
        gradient: Floats,
        start: Floats,
        tol: float,
        checkpoint: Callable[[], None],
    ) -> Floats: ...

def sweep_hessian(
    hessian: Floats, penalty: PenaltyKernel, gradient: Floats, start: Floats, tol: float
) -> Floats | None: ...
