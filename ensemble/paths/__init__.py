"""Many steps: ladders, twins and single paths."""
