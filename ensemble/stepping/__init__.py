"""What a step reads and carries, and how a step is assembled from a scheme and a system."""
