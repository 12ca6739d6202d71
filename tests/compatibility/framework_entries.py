"""Write entries through the Django and Flask backends, or check that they are readable.

    python framework_entries.py LOCATION write|read

Each backend signs once with the site's secret key, and once with its own `secret` option.
"""

import fractions
import sys
import time

import django.conf
import flask
import flask_caching
from django.core.cache import caches

VALUES = {"text": "t\xe9a", "count": 41, "object": {"share": fractions.Fraction(1, 3)}}


def make_flask_cache(location, prefix, **options):
    app = flask.Flask("site")
    app.secret_key = "the key of the Flask site"
    config = {
        "CACHE_TYPE": "olecache.contrib.flask.TierCache",
        "CACHE_LOCATION": location,
        "CACHE_KEY_PREFIX": prefix,
        "CACHE_OPTIONS": options,
        "CACHE_DEFAULT_TIMEOUT": 0,
    }
    return flask_caching.Cache(app, config=config)


def make_caches(location):
    base_settings = {
        "BACKEND": "olecache.contrib.django.TierCache",
        "LOCATION": location,
        "TIMEOUT": None,
    }
    django.conf.settings.configure(
        SECRET_KEY="the key of the Django site",
        CACHES={
            "default": base_settings,
            "other": {**base_settings, "KEY_PREFIX": "other", "OPTIONS": {"SECRET": "a secret"}},
        },
    )
    return {
        "Django": caches["default"],
        "Django with a secret": caches["other"],
        "Flask": make_flask_cache(location, "default"),
        "Flask with a secret": make_flask_cache(location, "other", secret="a secret"),
    }


def main(location, action):
    for cache_name, cache in make_caches(location).items():
        for key, value in VALUES.items():
            # 0.2.0 times out after 0.25 s, which a loaded machine can exceed.
            for _attempt in range(1000):
                if action == "write":
                    cache.set(key, value)
                if cache.get(key) == value:
                    break
                time.sleep(0.005)
            else:
                sys.exit(f"{cache_name} does not have {key!r}")


if __name__ == "__main__":
    main(*sys.argv[1:])
