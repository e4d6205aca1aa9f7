"""A cache of compiled kernels that is damaged, or that cannot be written, costs only time."""

import os
import subprocess
import sys

# Each time that the function is decorated afresh, it meets the cache as a new process would.
_SCRIPT = """
import pathlib
from shadowgram.jit import kernel

def double(x):
    return 2 * x

def run():
    compiled = kernel(double)
    print(compiled(21), sum(compiled.stats.cache_hits.values()))

run()
for suffix in ("nbi", "nbc"):
    for path in pathlib.Path().rglob(f"*.{suffix}"):
        path.write_bytes(b"")
        run()
        run()
"""


def run_script(folder, cache):
    (folder / "script.py").write_text(_SCRIPT)
    places = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(cache))
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=folder, env=os.environ | places, capture_output=True, text=True
    )
    assert done.stderr == ""
    return done.stdout.splitlines()


def test_an_emptied_index_or_kernel_is_compiled_and_cached_again(tmp_path):
    assert run_script(tmp_path, tmp_path / "cache") == ["42 0", "42 0", "42 1", "42 0", "42 1"]


def test_kernels_run_with_no_folder_to_keep_them_in(tmp_path):
    (tmp_path / "__pycache__").touch()  # a file, which stops root too
    assert run_script(tmp_path, tmp_path / "__pycache__" / "cache") == ["42 0"]
