"""Derivatives of an expectation by its system's parameters, as difference quotients on the same samples."""
