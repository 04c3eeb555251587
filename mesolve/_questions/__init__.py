"""The questions, and which method answers each for which model."""
