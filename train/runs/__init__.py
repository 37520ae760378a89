"""A run of any trainer: its configuration, its loop, its folder and its pictures."""
