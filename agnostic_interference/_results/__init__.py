"""The result, and its summaries, tables and plots."""
