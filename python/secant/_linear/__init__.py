"""`solve`, `Solver` and `Result`."""
