"""Factorisations and solves with positive semidefinite matrices. It knows only arrays."""
