"""`solve_qp`, and its two ways into the engine."""
