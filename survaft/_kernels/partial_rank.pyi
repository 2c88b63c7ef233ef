from collections.abc import Callable
from typing import overload

from survaft._typing import Floats, Ints

class PairSums:
    def __init__(
        self, time_rank: Ints, weight: Floats, event_weight: Floats, checkpoint: Callable[[], None]
    ) -> None: ...
    @overload
    def evaluate(self, score: Floats) -> tuple[float, Floats, None]: ...
    @overload
    def evaluate(self, score: Floats, design: Floats) -> tuple[float, Floats, Floats]: ...
    def influence(self, score: Floats, design: Floats) -> Floats: ...
