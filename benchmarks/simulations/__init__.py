"""Tests whose simulations or references take too long for the suite. Run them with pytest."""
