"""The manual's examples, for the tests that run them."""

import re
import shlex
from pathlib import Path

from tests.recordings.samples import run

DOCS = Path(__file__).parents[1] / "docs"
README = DOCS.parent / "README.md"


def examples(page, language):
    """Return the code blocks of a page, given by its name in docs/ or by its whole path."""
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def run_script(capsys, script):
    """Run lines of `shadowgram` commands that must succeed, and return what the last one prints."""
    for line in script.splitlines():
        command, _, target = line.partition(" > ")
        status, output, error = run(capsys, *shlex.split(command)[1:])
        assert status == 0, (line, error)
        if target:
            Path(target).write_text(output)
    return output
