"""Tools for the passes over the rows that follow a fit."""
