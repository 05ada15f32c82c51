"""Ladders of step sizes against a reference."""
