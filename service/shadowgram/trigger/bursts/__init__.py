"""The last stage: detections become pulses, pulses join into bursts, and bursts are worded as messages."""
