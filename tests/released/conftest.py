from tests.daemon.conftest import launch, released, serve

__all__ = ["launch", "released", "serve"]
