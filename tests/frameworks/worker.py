"""A Django process. With arguments it changes the cache, and under gunicorn it serves a site."""

import json
import os
import random
import sys
from pathlib import Path

import django
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import path

settings.configure(
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["*"],
    MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
    **json.loads(os.environ["SETTINGS"]),
)
django.setup()

from django.core.cache import cache  # noqa: E402


def count_visit(request):
    request.session["visits"] = request.session.get("visits", 0) + 1
    return HttpResponse(str(request.session["visits"]))


def render_page(_request):
    cache.add("seen", True), cache.touch("seen"), cache.delete("other")
    return HttpResponse(cache.get_or_set("page", "tea"))


urlpatterns = [path("visit", count_visit), path("page", render_page)]
application = get_wsgi_application()


def run_random_operations(number, count, directory):
    """Count, take locks, and write this worker's keys. A file's length announces each version."""
    generator, report = random.Random(number), {"added": 0, "locks": [], "old": 0}
    version_path = Path(directory, str(number))
    for step in range(60):
        report["added"] += (delta := generator.randrange(1, 9))
        cache.incr("total", delta)
        if cache.add(f"lock-{step}", number):
            report["locks"].append(step)
        keys = [f"{number}-{index}" for index in range(5)]
        if generator.random() < 0.2:
            cache.delete_many(keys)
        else:
            cache.set_many(dict.fromkeys(keys, (step + 1,)))
        with version_path.open("a") as file:
            file.write(".")
        other = generator.randrange(count)
        min_version = Path(directory, str(other)).stat().st_size
        found = cache.get_many([f"{other}-{index}" for index in range(5)])
        report["old"] += sum(version < min_version for (version,) in found.values())
    return report


if __name__ == "__main__":
    print("ready", flush=True)
    for line in sys.stdin:
        print(json.dumps(eval(line)), flush=True)
