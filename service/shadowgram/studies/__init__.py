"""Seeded simulations that measure the method, and their figures."""
