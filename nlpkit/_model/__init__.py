"""From what the user wrote to the standard form."""
