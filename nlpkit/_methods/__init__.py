"""The methods. Each sees only the standard form and offers `init`, `step` and `finish`."""
