import django
import pytest
from django.conf import settings

from tests.shared.conftest import close_all_tiers, common_server, start_server  # noqa: F401

if not settings.configured:
    settings.configure(
        SECRET_KEY="first",
        ALLOWED_HOSTS=["*"],
        TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates"}],
    )
    django.setup()


@pytest.fixture(params=["memory", "sqlite", "redis"])
def location(request, tmp_path):
    """It is empty for a cache in memory."""
    if request.param == "redis":
        return request.getfixturevalue("common_server").url
    return str(tmp_path / "cache.db") if request.param == "sqlite" else ""
