"""What the telescope is: its geometry, its shadows, and its frames of space and time."""
