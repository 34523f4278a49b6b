"""Solvers of the master equation: on a box, on irregular units, and by random paths."""
