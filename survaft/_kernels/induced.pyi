from survaft._typing import Floats, Ints

def smoothing_corrections(
    resid: Floats, stratum: Ints, weight: Floats, rows: Ints, scaled: Floats
) -> Floats: ...
