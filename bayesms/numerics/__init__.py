"""Arrays in, arrays out: exposure, risk sets, the product integral and paths."""
