"""What runs a method: once, in batches, from many starts, and under differentiation."""
