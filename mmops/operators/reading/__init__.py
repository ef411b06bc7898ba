"""Read a pylops or SciPy operator into primitives, and check the result against the operator."""
