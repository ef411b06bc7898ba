"""Variables, expressions, terms and objectives."""
