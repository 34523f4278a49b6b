"""Parameters of the master equation and its closed-form solutions."""
