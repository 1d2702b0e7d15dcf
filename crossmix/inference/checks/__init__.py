"""Tests of a fitted model against richer ones, none of which is fitted."""
