"""The last stage: Hamiltonian chains, started and shaped by what the approximation learned."""
