"""Text to a fixed part, which is patsy's, and random terms."""
