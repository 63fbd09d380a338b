"""What users pass, and what they are told of it."""
