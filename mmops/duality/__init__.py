"""How far a point lies above the minimum: dual points, the Newton decrement and the duality gap."""
