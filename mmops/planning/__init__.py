"""Analysis, partition, choice of update, and the plan with its explanation."""
