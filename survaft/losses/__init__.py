"""Functions of the residuals. The classes here are the losses of ``buckley_james``."""

from survaft.losses.robust import Absolute, Huber, Loss, Squared, Tukey

__all__ = ["Absolute", "Huber", "Loss", "Squared", "Tukey"]
