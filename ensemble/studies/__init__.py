"""What a block of samples computes, and how blocks merge into a Dataset. Knows nothing of where it runs."""
