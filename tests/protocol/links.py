"""A link between a client and a daemon on loopback, which can be slow and can vanish."""

import ctypes
import socket
import struct
import threading
import time
from contextlib import suppress

_SO_ATTACH_FILTER, _SO_DETACH_FILTER = 26, 27
# A packet filter of one instruction: keep nothing.
_DROP = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))


class Link:
    """Forwards TCP. All that the daemon sends shares one queue, which empties at `bits_per_s`."""

    def __init__(self, bits_per_s=float("inf")):
        self.bytes_down = 0
        self._bits_per_s, self._free_at = bits_per_s, 0.0
        self._lock = threading.Lock()
        self._facing_clients, self._facing_daemon, self._accepting = [], [], {}

    def to(self, endpoint):
        """Return an endpoint that leads to `endpoint` over this link."""
        self._facing_clients.append(listener := socket.create_server(("127.0.0.1", 0)))
        self._accepting[listener] = _start(self._accept, listener, int(endpoint.rpartition(":")[2]))
        return f"tcp://127.0.0.1:{listener.getsockname()[1]}"

    def vanish(self):
        """Have the kernel drop every packet from clients unanswered, as a host without power does."""
        for each in self._facing_clients:
            program = struct.pack("HP", 1, ctypes.addressof(_DROP))
            each.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)

    def come_back(self):
        for each in self._facing_clients:
            with suppress(OSError):
                each.setsockopt(socket.SOL_SOCKET, _SO_DETACH_FILTER, 0)

    def close(self):
        # A client may be connecting again, and the sockets made for it must be closed too.
        for listener, thread in self._accepting.items():
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)
            thread.join(timeout=5)
        for each in self._facing_clients + self._facing_daemon:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self, listener, port):
        with suppress(OSError):
            while True:
                self._facing_clients.append(client := listener.accept()[0])
                self._facing_daemon.append(daemon := socket.create_connection(("127.0.0.1", port)))
                _start(self._forward, client, daemon, False)
                _start(self._forward, daemon, client, True)

    def _forward(self, source, target, is_down):
        with suppress(OSError):
            while data := source.recv(4096):
                if is_down:
                    with self._lock:
                        self.bytes_down += len(data)
                        # A little credit, so that a late wake-up of this thread does not slow the link.
                        start = max(self._free_at, time.monotonic() - 0.05)
                        self._free_at = due = start + 8 * len(data) / self._bits_per_s
                    time.sleep(max(0, due - time.monotonic()))
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)


def _start(work, *arguments):
    (thread := threading.Thread(target=work, args=arguments, daemon=True)).start()
    return thread
