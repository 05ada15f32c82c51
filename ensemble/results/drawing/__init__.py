"""What the figures of all kinds of study share."""
