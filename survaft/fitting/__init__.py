"""From a solver's point to an estimate, with its errors and cautions."""
