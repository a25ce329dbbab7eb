"""Users' tables to clean arrays by row position. Each kind of messy input is met here, once."""
