"""The dense QP solver that the SQP and COBYLA share."""

from nlpkit._methods.qp.dual import Answer, correction, response, solve_qp
from nlpkit._methods.qp.start import QP

__all__ = ["QP", "Answer", "correction", "response", "solve_qp"]
