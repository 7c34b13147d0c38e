"""A sparse factorisation and a dense QP solver in plain JAX. They know nothing of problems."""
