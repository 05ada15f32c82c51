"""Vector types and compiling. Knows no mathematics."""
