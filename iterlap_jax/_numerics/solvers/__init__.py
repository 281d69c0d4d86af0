"""Generic numerical solvers. They know nothing of mixtures."""
