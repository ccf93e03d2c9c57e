"""What a problem and an answer are."""
