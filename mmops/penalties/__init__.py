"""Penalty contracts, the registry, symbolic derivation and the catalogue."""
