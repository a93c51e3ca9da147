"""Figures, quality measures and HTML."""
