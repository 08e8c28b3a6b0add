"""What users pass, turned once into what the engine borrows."""
