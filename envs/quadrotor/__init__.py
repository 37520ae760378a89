"""A quadrotor flies a fast course through gates. The manual is docs/tasks/quadrotor.md."""
