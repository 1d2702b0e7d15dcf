"""The rows, split by the largest factor, and the sums that can be asked of them."""
