"""Any task as a Gymnasium environment, single or vector, and the plumbing of one lane."""
