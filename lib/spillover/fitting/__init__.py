"""`fit`, `fit_decay` and `fit_rings`: the steps from a table to a result."""
