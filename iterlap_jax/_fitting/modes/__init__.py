"""The first step of every method: find the modes, and the shape of each."""
