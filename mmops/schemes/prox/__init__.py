"""Steps on blocks with an exact prox: VMFB and BC-VMFB, FISTA and projected L-BFGS."""
