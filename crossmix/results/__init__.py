"""What comes after a fit: inference, comparison, prediction, tables, plots and saving."""
