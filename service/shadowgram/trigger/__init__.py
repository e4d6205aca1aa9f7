"""From a stream of photons to bursts."""
