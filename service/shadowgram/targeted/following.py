"""Printing a daemon's results as they come, while the caller waits for more notices."""

import threading
import time

import structlog

from shadowgram_protocol import SearchClient

_POLL_S = 0.25

log = structlog.get_logger()


class Printer:
    """A search that waits for its photons holds up no other's result."""

    def __init__(self, client: SearchClient) -> None:
        self._client, self._expected = client, list[int]()
        self._is_finishing = False
        self._error: OSError | None = None
        self._thread = threading.Thread(target=self._work, name="results", daemon=True)
        self._thread.start()

    def expect(self, search_id: int) -> None:
        """Print this search's result when it is there."""
        self._expected.append(search_id)

    def finish(self) -> None:
        """Return once every result is printed, or raise what has prevented that."""
        self._is_finishing = True
        self._thread.join()
        if self._error is not None:
            raise self._error

    def _work(self) -> None:
        while not self._is_finishing or self._expected:
            for search_id in list(self._expected):
                try:
                    print(self._client.result(search_id, timeout_s=0).to_json(), flush=True)
                except TimeoutError:
                    continue
                except ValueError as error:
                    log.error("result lost", search_id=search_id, cause=str(error))
                except OSError as error:  # a daemon that restarts still has the request
                    if self._is_finishing:
                        self._error = error
                        return
                    break
                self._expected.remove(search_id)
            time.sleep(_POLL_S)
