"""`olecache store`: list and prune the entries of a tier's SQLite file."""

from __future__ import annotations

import argparse
from datetime import datetime
from pathlib import Path

from olecache.cli._durations import parse_duration
from olecache.cli._formatting import escape_unprintable, format_table
from olecache.shared._sqlite import admin

_HEADER = ["name", "code", "entries", "bytes", "in blob files", "last use", "to compute"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(title="actions", dest="action", required=True, metavar="ACTION")
    listing = actions.add_parser("list", help="show each cache name and code version")
    prune = actions.add_parser("prune", help="remove the entries that match all the filters")
    for action in listing, prune:
        action.add_argument("file", type=lambda text: Path(text).expanduser(), metavar="FILE")
    prune.add_argument("--name", help="entries of this cache")
    prune.add_argument(
        "--unused-for",
        type=parse_duration,
        metavar="TIME",
        help="entries unread for TIME, as in 30d",
    )
    prune.add_argument(
        "--old-code", action="store_true", help="entries of any version but the last one used"
    )
    prune.add_argument("--dry-run", action="store_true", help="only report what would be removed")
    prune.set_defaults(report_usage_error=prune.error)


def run(options: argparse.Namespace) -> None:
    if options.action == "list":
        with admin.open_database(options.file) as database:
            print(format_table([_HEADER, *map(_format_group, admin.list_groups(database))], 2))
        return
    selection = admin.EntryFilter(options.name, options.unused_for, options.old_code)
    if selection == admin.EntryFilter():
        options.report_usage_error("prune requires --name, --unused-for or --old-code")
    with admin.open_database(options.file) as database:
        sizes = admin.prune_entries(database, selection, is_dry_run=options.dry_run)
    verb = "Would remove" if options.dry_run else "Removed"
    noun = "entry" if len(sizes) == 1 else "entries"
    print(f"{verb} {len(sizes):,} {noun}, of {sum(sizes):,} bytes.")


def _format_group(group: admin.EntryGroup) -> list[str]:
    return [
        escape_unprintable(group.name) or "(from version 0.1)",
        escape_unprintable(group.code_version) or "-",
        f"{group.entry_count:,}",
        f"{group.size:,}",
        f"{group.blob_size:,}",
        f"{datetime.fromtimestamp(group.accessed_at / 1000):%Y-%m-%d %H:%M}",
        f"{group.load_seconds:,.1f} s" if group.name else "-",
    ]
