"""One module for each family of approximations. Each has a list of `Approximation`, `MAPS`."""
