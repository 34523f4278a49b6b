"""Users' tables and networks become checked arrays."""
