"""Tests that simulate many data sets, and take too long for the suite. Run them with pytest."""
