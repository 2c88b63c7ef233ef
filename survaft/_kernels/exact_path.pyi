from survaft._typing import Floats, Ints

class Vertex:
    alpha: float
    size: int
    def __init__(
        self,
        columns: Floats,
        response: Floats,
        jittered: Floats,
        weight: Floats,
        event_weight: Floats,
        stratum: Ints,
        order: Ints,
        l1: Floats,
    ) -> None: ...
    def forget_prices(self) -> None: ...
    def descend(self, floor: float) -> bool: ...
    def solution(self) -> tuple[Ints, Floats, Floats, float]: ...
    def pivot(self) -> None: ...
