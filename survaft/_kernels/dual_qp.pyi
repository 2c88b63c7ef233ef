# Used from Cython only.
from survaft._kernels.penalty import PenaltyKernel

class DualQP:
    def __init__(self, penalty: PenaltyKernel, max_rows: int) -> None: ...
