"""The third stage: rate and image searches, and their false-alarm rates. It hands on detections."""
