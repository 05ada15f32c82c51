"""What is measured on a path."""
