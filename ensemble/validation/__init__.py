"""Checking and fingerprinting what users give."""
