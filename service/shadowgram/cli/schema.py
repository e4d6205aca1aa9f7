"""`shadowgram schema`."""

import json
from enum import StrEnum
from typing import Annotated

from typer import Argument


class Topic(StrEnum):
    """What a daemon publishes."""

    ALERT = "alert"
    CANDIDATE = "candidate"
    HEARTBEAT = "heartbeat"
    SEARCH = "search"


def schema(topic: Annotated[Topic, Argument(help="The kind of message.")] = Topic.ALERT) -> None:
    """Print the JSON Schema of a published message."""
    from shadowgram.outputs.schema import json_schema
    from shadowgram_protocol import Alert, Candidate, Heartbeat, SearchResult

    models: dict[str, type[Alert | Candidate | Heartbeat | SearchResult]] = {
        model.topic: model for model in (Alert, Candidate, Heartbeat, SearchResult)
    }
    print(json.dumps(json_schema(models[topic]), indent=2))
