"""Steps on blocks whose terms have nonlinear arguments."""
