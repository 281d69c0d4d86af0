"""The user's function, as a density of one flat unconstrained vector."""
