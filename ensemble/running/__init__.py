"""Running a study from Python, and showing its progress."""
