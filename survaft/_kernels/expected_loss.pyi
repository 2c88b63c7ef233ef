from survaft._kernels.prox_loss import ProxLoss
from survaft._kernels.residual_law import ResidualLaw
from survaft._typing import Floats

class ExpectedPolynomial:
    def __init__(self, law: ResidualLaw, knots: Floats, pieces: Floats, scale: float) -> None: ...
    def evaluate(self, shift: Floats) -> tuple[float, Floats, Floats]: ...

class ExpectedAbsolute(ProxLoss):
    def __init__(self, law: ResidualLaw) -> None: ...
