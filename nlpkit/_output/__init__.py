"""What comes back from a solve, and how it is shown."""
