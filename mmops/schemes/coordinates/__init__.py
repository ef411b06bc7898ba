"""Steps on blocks whose matrix is stored: coordinate descent, HALS and alternating least squares."""
