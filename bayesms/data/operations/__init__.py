"""What can be done with a history once it is read."""
