"""Reading the text of an IML matrix literal."""

import numpy as np


def matrix(text: str) -> np.ndarray:
    rows = text.strip().strip("{};").split(",")
    return np.array([[np.nan if c == "." else float(c) for c in row.split()] for row in rows])
