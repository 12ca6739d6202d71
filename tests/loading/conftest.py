from tests.loading.drivers import create_driver  # noqa: F401
