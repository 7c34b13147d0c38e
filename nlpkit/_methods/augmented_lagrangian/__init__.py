"""A matrix-free augmented Lagrangian method."""

from nlpkit._methods.augmented_lagrangian.method import AugmentedLagrangian

__all__ = ["AugmentedLagrangian"]
