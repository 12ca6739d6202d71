"""Print the minimum supported version of each dependency of `core` or of `extras`."""

import sys
from pathlib import Path

import tomllib

RUNTIME_EXTRAS = ("replay", "redis", "django", "flask", "prometheus", "opentelemetry", "parquet")


def main(group):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    optional = project["optional-dependencies"]
    extras = [requirement for name in RUNTIME_EXTRAS for requirement in optional[name]]
    # The tests need the SDK version that matches opentelemetry-api.
    groups = {"core": project["dependencies"], "extras": [*extras, "opentelemetry-sdk"]}
    for requirement in groups[group]:
        print(requirement.replace(">=", "==", 1))


if __name__ == "__main__":
    main(*sys.argv[1:])
