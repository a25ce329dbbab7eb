"""The result: its summaries, tables, plots and stored form."""
