"""The command `ensemble`."""
