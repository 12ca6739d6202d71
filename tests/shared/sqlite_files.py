"""Helpers that inspect a SQLite tier's files from outside."""

import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys

import pytest

from tests.helpers import ROOT


def query_file(path, sql):
    with contextlib.closing(sqlite3.connect(path, timeout=20, isolation_level=None)) as connection:
        return connection.execute(sql).fetchall()


def count_rows(path, source):
    return query_file(path, f"SELECT count(*) FROM {source}")[0][0]


def list_blobs(path):
    return sorted(path.with_name(f"{path.name}-blobs").glob("*"))


def get_directory_size(directory):
    """Open no file, since Wine leaks a descriptor each time that a locked one is opened."""
    size = 0
    for entry in os.scandir(directory):
        with contextlib.suppress(FileNotFoundError):
            size += get_directory_size(entry) if entry.is_dir() else entry.stat().st_size
    return size


def run_on_small_disk(source, directory, *arguments):
    """Run a script for which `directory` is an 8 MB tmpfs, and return its output."""
    mount = 'mount -t tmpfs -o size=8m,mode=700 tmpfs "$0" && exec "$@"'
    prefix = ["unshare", "--mount", "sh", "-c", mount, directory]
    options = {"capture_output": True, "text": True, "cwd": ROOT}
    if (
        sys.platform != "linux"
        or not shutil.which("unshare")
        or subprocess.run([*prefix, "true"], check=False, **options).returncode
    ):
        pytest.skip("requires permission to mount a file system")
    command = [*prefix, sys.executable, "-c", source, directory, *arguments]
    process = subprocess.run(command, check=False, **options)
    assert process.returncode == 0, process.stderr
    return process.stdout.strip()
