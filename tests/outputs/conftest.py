from tests.daemon.conftest import launch, serve

__all__ = ["launch", "serve"]
