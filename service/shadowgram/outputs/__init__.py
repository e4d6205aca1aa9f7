"""Alerts in the formats that astronomers' tools read."""
