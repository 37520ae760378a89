"""Sequential quadratic programming, with a file for each of its rules."""
