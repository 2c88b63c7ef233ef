import numpy as np
from numpy.typing import NDArray

from survaft._typing import Floats, Ints

class ResidualLaw:
    n: int
    n_atoms: int
    tail_mass: float
    def __init__(
        self, resid: Floats, event: NDArray[np.uint8], weight: Floats, order: Ints, tie_width: float
    ) -> None: ...
    @property
    def order(self) -> Ints: ...
    def jumps(self) -> Floats: ...
    def expect(self, values: Floats) -> Floats: ...
    def deviations(self) -> tuple[float, float, float]: ...
