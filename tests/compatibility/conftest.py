from tests.shared.conftest import start_server  # noqa: F401
