"""A primal-dual interior-point method for convex programs whose matrices are stored."""
