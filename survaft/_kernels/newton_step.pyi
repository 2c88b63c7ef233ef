# Used from Cython only.
from survaft._kernels.penalty import PenaltyKernel
from survaft._kernels.prox_loss import ProxLoss
from survaft._typing import Floats

class NewtonStep:
    def __init__(self, loss: ProxLoss, design: Floats, penalty: PenaltyKernel) -> None: ...
