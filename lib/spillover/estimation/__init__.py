"""The estimators and their inference: the GMM, regressions, and randomisation tests."""
