"""Derive a penalty's calculus with SymPy. Imported only when a formula is not in the cache."""
