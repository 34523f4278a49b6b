"""Simulation designs and the runner that replicates them."""
