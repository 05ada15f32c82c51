"""A result as tables, figures, reports and files for other programs."""
