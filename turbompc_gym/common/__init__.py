"""What two or more layers share. It imports nothing else of the package."""
