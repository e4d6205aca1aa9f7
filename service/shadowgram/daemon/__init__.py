"""The pipeline as a service: its sockets, threads and files. Start reading at `service.py`."""
