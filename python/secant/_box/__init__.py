"""`solve_qp`, and its methods for bounds."""
