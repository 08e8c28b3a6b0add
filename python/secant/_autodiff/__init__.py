"""What `secant.jax` and `secant.torch` share. It works on NumPy arrays, and imports neither framework."""
