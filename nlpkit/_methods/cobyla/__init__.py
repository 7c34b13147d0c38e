"""Constrained optimisation by linear approximation."""

from nlpkit._methods.cobyla.method import COBYLA

__all__ = ["COBYLA"]
