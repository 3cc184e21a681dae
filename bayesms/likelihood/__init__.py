"""How the process was seen."""
