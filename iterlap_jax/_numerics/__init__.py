"""Array tools and solvers that know nothing of fitting."""
