"""Majorize-minimize modelling for large inverse problems."""
