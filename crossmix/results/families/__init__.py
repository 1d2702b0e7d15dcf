"""The results that only some families have."""
