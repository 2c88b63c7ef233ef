"""Standard errors, and checks that an estimate is identified."""
