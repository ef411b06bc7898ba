"""The linear maps that mmops applies itself, and their sums, stacks and products."""
