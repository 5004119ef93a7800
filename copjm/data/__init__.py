"""Users' tables to validated arrays and design matrices."""
