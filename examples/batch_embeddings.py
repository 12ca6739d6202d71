"""Embed texts in batches. A later batch, in this run or the next, requests only its new texts."""

import hashlib
import sys
from pathlib import Path

from olecache import olecar_memoize

DEFAULT_PATH = Path.home() / ".cache/olecache-example.db"
CACHE_PATH = sys.argv[-1] if sys.argv[-1].endswith(".db") else DEFAULT_PATH


def request_embeddings(texts, model):
    """Simulates a provider's API, which bills each text."""
    print(f"billed for {len(texts)} texts")
    digests = (hashlib.sha256(f"{model} {text}".encode()).digest() for text in texts)
    return [[byte / 255 for byte in digest[:8]] for digest in digests]


@olecar_memoize(shared=CACHE_PATH, batch="texts")
def embed_texts(texts: list[str], model: str) -> list[list[float]]:
    return request_embeddings(texts, model)


documents = [f"document {number}" for number in range(100)]
embed_texts(documents, "small")
vectors = embed_texts([*documents, "a new document"], "small")
print(f"{len(vectors)} vectors, cached in {CACHE_PATH}")
