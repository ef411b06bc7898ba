"""The current point, the local model of one block, and its curvatures."""
