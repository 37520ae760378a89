"""From a user's problem to a nonlinear program: traced, scaled, and summed over the stages."""
