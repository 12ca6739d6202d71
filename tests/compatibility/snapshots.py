"""Save and restore the contents of a tier, as a gzipped SQLite file or as Redis commands."""

import gzip
import io
import json
import tarfile
from pathlib import Path

import redis

from tests.helpers import FIXTURES


def read_fixture(name):
    return gzip.decompress((FIXTURES / name).read_bytes())


def restore_file(name, directory):
    """Return the path of a copy that only its owner can access, as unsigned pickles require."""
    path = directory / name.removesuffix(".gz")
    if (archive_path := FIXTURES / f"{path.name}.tar.gz").exists():  # a database with blobs
        with tarfile.open(archive_path) as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)
            archive.extractall(directory)
        return path
    path.touch(0o600)
    path.write_bytes(read_fixture(name))
    return path


def archive_directory(directory):
    """Return a tar archive of the files in `directory`, without their owners and times."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for path in sorted(filter(Path.is_file, directory.rglob("*"))):
            member = tarfile.TarInfo(path.relative_to(directory).as_posix())
            member.size, member.mode = path.stat().st_size, 0o600
            archive.addfile(member, io.BytesIO(path.read_bytes()))
    return buffer.getvalue()


def dump_redis(url):
    """Return the commands that recreate every key, as JSON with Latin-1 strings."""
    commands = []
    with redis.Redis.from_url(url) as client:
        for key in sorted(client.scan_iter()):
            key_type = client.type(key)
            if key_type == b"string":
                commands.append([b"SET", key, client.get(key)])
            elif key_type == b"hash":
                commands.append([b"HSET", key, *sum(client.hgetall(key).items(), ())])
            else:
                for record_id, fields in client.xrange(key):
                    commands.append([b"XADD", key, record_id, *sum(fields.items(), ())])
            if (ttl_ms := client.pttl(key)) > 0:
                commands.append([b"PEXPIRE", key, b"%d" % ttl_ms])
    return json.dumps([[word.decode("latin-1") for word in words] for words in commands]).encode()


def restore_redis(name, url):
    with redis.Redis.from_url(url) as client, client.pipeline(transaction=False) as pipeline:
        for words in json.loads(read_fixture(name)):
            pipeline.execute_command(*(word.encode("latin-1") for word in words))
        pipeline.execute()
