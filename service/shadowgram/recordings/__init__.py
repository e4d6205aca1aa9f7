"""Photons, attitudes, light curves and catalogues in files."""

from shadowgram.recordings.reading import read_batches

__all__ = ["read_batches"]
