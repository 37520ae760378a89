"""What a user writes and reads: the problem, the options and the solution."""
