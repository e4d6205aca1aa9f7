"""Imported once by the fork server, so that each process forked from it starts in a tenth of a second."""

import shadowgram.cli
import shadowgram.daemon.service
import shadowgram.daemon.web
from shadowgram.pipeline import Pipeline

Pipeline(shadowgram.load_instrument("hete-wxm")).prepare()
