"""What depends on time: schedules, functions of t, and the inputs of a system that they make up."""
