"""What several checks compute."""
