"""The base classes of methods, their parameters, and the registry of their names."""
