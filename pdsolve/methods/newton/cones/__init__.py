"""What the barrier steps need to know of each cone."""
