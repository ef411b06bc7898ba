"""Compiled loops and their cache. This layer knows arrays only."""
