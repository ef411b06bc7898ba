"""Benchmarks, run as ``python -m benchmarks [NAME ...]``. Each prints its Markdown table from docs/.

Each module has ``PARTS``, the names of what it measures, and ``run(parts, small)``.
"""
