"""Worked models, each run as ``python -m models.NAME`` and written against the public interface alone.

Each has ``make_data(size, seed)``, a ``declare(data, ...)`` that returns the problem followed by its
variables, and ``main(argv)``.
"""
