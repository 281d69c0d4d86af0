"""Discrete variables: summed out of the density, and then drawn given the rest."""
