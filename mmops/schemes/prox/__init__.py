"""Updates of blocks with an exact prox."""
