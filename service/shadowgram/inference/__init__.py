"""From count images to a posterior on the sky."""
