from collections.abc import Callable

from survaft._typing import Floats, Ints

def earlier_sums(
    place: Floats,
    stage: Ints,
    values: Floats,
    factor: Floats,
    table: Floats,
    splines: Floats,
    order: int,
    checkpoint: Callable[[], None],
) -> tuple[Floats, float]: ...
