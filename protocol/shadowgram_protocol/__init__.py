"""What a program needs to send photons to a Shadowgram daemon and to receive its alerts."""

from shadowgram_protocol.batch import MalformedBatchError, PhotonBatch
from shadowgram_protocol.messages import Alert, Candidate

__all__ = ["Alert", "Candidate", "MalformedBatchError", "PhotonBatch"]
