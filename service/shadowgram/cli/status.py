"""`shadowgram status`."""

from typing import Annotated

from typer import Exit, Option

from shadowgram.cli.options import Key, ServerKey
from shadowgram_protocol import endpoints

_TIMEOUT_S = 3.0


def status(
    query: Annotated[
        str, Option(metavar="EP", envvar="SHADOWGRAM_QUERY", help="The daemon's query endpoint.")
    ] = endpoints.QUERY,
    json: Annotated[bool, Option("--json", help="Print it as the JSON of a heartbeat.")] = False,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Show a daemon's state. Exits 1 if it is degraded or not yet ready."""
    from shadowgram_protocol import Heartbeat
    from shadowgram_protocol.queries import ask

    reply = ask(query, '{"request": "status"}', key, server_key, _TIMEOUT_S)
    heartbeat = Heartbeat.model_validate_json(reply)
    if json:
        print(heartbeat.to_json())
    else:
        hidden = {"counters", "degraded", "query_endpoint", "journal_ancestors"}
        rows = heartbeat.model_dump(exclude_none=True, exclude=hidden)
        rows |= {"health": "; ".join(f"degraded, {part}" for part in heartbeat.degraded) or "good"}
        for name, value in [*rows.items(), *sorted(heartbeat.counters.items())]:
            print(f"{name:<24}{round(value, 3) if isinstance(value, float) else value}")
    if heartbeat.degraded or heartbeat.state == "starting":
        raise Exit(1)
