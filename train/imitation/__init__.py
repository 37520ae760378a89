"""Imitation: demonstrations, their recording, and the trainer that fits a cost to them."""
