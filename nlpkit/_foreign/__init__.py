"""What `nk.iml` and `nk.minimize` share: solving with functions that were not written for JAX."""
