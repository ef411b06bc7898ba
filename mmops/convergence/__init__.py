"""The convergence rates of MM subspace steps, computed along runs."""
