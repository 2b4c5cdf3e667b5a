"""The covariance of a term's effects at one point."""
