"""Functions of the residual vector. They know nothing of the design or of penalties."""
