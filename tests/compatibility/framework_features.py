"""Write or check the framework entries that 0.3.0 added: tags, counters and serialized values.

python framework_features.py LOCATION write|read
"""

import json
import sys

import django.conf
import flask
import flask_caching
from django.core.cache import caches

from olecache.shared import Tier


def make_flask_cache(tier):
    app = flask.Flask("site")
    app.secret_key = "the key of the Flask site"
    config = {
        "CACHE_TYPE": "olecache.contrib.flask.TierCache",
        "CACHE_LOCATION": tier,
        "CACHE_KEY_PREFIX": "features",
        "CACHE_DEFAULT_TIMEOUT": 0,
    }
    backend = flask_caching.Cache(app, config=config).cache
    backend.serializer = json
    return backend


def make_django_cache(tier):
    settings = {
        "BACKEND": "olecache.contrib.django.TierCache",
        "LOCATION": tier,
        "KEY_PREFIX": "features",
        "TIMEOUT": None,
    }
    django.conf.settings.configure(
        SECRET_KEY="the key of the Django site", CACHES={"default": settings}
    )
    return caches["default"]


def main(location, action):
    with Tier(location, timeout=20) as tier:
        django_cache, flask_cache = make_django_cache(tier), make_flask_cache(tier)
        if action == "write":
            django_cache.set("tagged", "tea", tags=["red"])
            django_cache.set("versioned", "milk", timeout=1e10, version=2)
            django_cache.set("counter", 1)
            django_cache.incr("counter", 40)
            flask_cache.set("serialized", {"a": [1]})
            flask_cache.inc("counter", 1)
            flask_cache.inc("counter", 40)
            return
        assert django_cache.get("tagged") == "tea"
        django_cache.invalidate_tag("red")
        assert django_cache.get("tagged") is None
        assert django_cache.get("versioned", version=2) == "milk"
        assert django_cache.incr("counter") == 42
        assert flask_cache.get("serialized") == {"a": [1]}
        assert flask_cache.inc("counter") == 42


if __name__ == "__main__":
    main(*sys.argv[1:])
