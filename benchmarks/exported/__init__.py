"""Builds an export for several processors, and replays observations through it."""
