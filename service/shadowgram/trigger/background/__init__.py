"""The second stage: what the detector and the known sky are expected to give in any interval."""
