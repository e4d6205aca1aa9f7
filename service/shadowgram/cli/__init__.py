"""The `shadowgram` command. Each subcommand imports what is heavy only when it runs."""

import gc
import os
import sys

import typer

from shadowgram.cli.demo import demo
from shadowgram.cli.design import design
from shadowgram.cli.keygen import keygen
from shadowgram.cli.locate import locate
from shadowgram.cli.plot import plot
from shadowgram.cli.record import record
from shadowgram.cli.relay import relay
from shadowgram.cli.replay import replay
from shadowgram.cli.schema import schema
from shadowgram.cli.serve import serve
from shadowgram.cli.simulate import simulate
from shadowgram.cli.status import status
from shadowgram.cli.study import study
from shadowgram.cli.subscribe import subscribe
from shadowgram.cli.trigger_studies import far, sensitivity
from shadowgram.errors import InputError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command()(demo)
app.command()(serve)
app.command()(subscribe)
app.command()(relay)
app.command()(schema)
app.command()(status)
app.command()(record)
app.command()(replay)
app.command()(simulate)
app.command()(locate)
app.command()(plot)
study.command()(far)
study.command()(sensitivity)
app.add_typer(study, name="study")
app.add_typer(design, name="design")
app.command()(keygen)

# These log nothing, and start sooner without structlog.
_CLIENTS = {"subscribe", "status", "keygen", "schema"}


@app.callback()
def _start(context: typer.Context) -> None:
    """Burst alerts with Bayesian positions from the photons of a coded-mask X-ray telescope."""
    if context.invoked_subcommand not in _CLIENTS:
        from shadowgram.cli.logs import log_to_stderr

        log_to_stderr()


def main() -> None:
    """Run the command line. Typer itself ends quietly on Ctrl-C and on a broken pipe."""
    # The matrices are small, and idle BLAS threads would spin on the cores that the sockets need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many lasting objects, and by default the collector walks them again and again.
    gc.set_threshold(100_000)
    try:
        app(prog_name="shadowgram")
    except (InputError, ConnectionError) as error:
        print(f"shadowgram: {error}", file=sys.stderr)
        sys.exit(2)
