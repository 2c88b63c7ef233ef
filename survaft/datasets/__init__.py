"""Example data, and simulators of the papers' designs."""

from survaft.datasets.shipped import load_nki70, load_pbc
from survaft.datasets.simulated import simulate_suder_molstad

__all__ = ["load_nki70", "load_pbc", "simulate_suder_molstad"]
