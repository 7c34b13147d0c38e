"""The dense QP solver that the methods and the verdict share."""

from nlpkit._linalg.qp.dual import Answer, correction, descent, solve_qp
from nlpkit._linalg.qp.start import QP

__all__ = ["QP", "Answer", "correction", "descent", "solve_qp"]
