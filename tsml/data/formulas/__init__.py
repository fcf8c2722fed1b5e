"""Formulas, from their text to columns of numbers."""
