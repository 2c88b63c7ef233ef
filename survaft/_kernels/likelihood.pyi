from survaft._typing import Floats, Ints

class IntervalLikelihood:
    def __init__(
        self,
        lower: Floats,
        upper: Floats,
        weight: Floats,
        stratum: Ints,
        knots: Floats,
        pieces: Floats,
    ) -> None: ...
    def evaluate(
        self,
        position: Floats,
        location: Floats,
        scale: Floats,
        coef: Floats,
        design: Floats,
        along: Floats | None = None,
    ) -> tuple[Floats, Floats, Floats, Floats]: ...
