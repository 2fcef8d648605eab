"""MkDocs hooks: the reference of commands, and links that lead out of the site."""

import importlib
import posixpath
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import typer

from jaxopt_price import cli

MARKER = "<!-- commands -->"
# A flag that this many commands share is described once, in a table of its own.
SHARED_BY = 4


class Command(NamedTuple):
    name: str
    summary: str
    flags: list[tuple[str, str]]  # how each is written, and its help


def _walk(name: str, command: Any) -> Iterator[Command]:
    context = command.context_class(command)
    records = (parameter.get_help_record(context) for parameter in command.params)
    yield Command(name, command.help, [record for record in records if record])
    for child, subcommand in getattr(command, "commands", {}).items():
        yield from _walk(f"{name} {child}", subcommand)


def commands() -> Iterator[Command]:
    """Every command and subcommand, as the command line itself defines it."""
    for name in cli.COMMANDS:
        app = importlib.import_module(f"{cli.__name__}.{name}").command
        if isinstance(app, typer.Typer):
            yield from _walk(name, typer.main.get_group(app))
        else:
            single = typer.Typer(add_completion=False, rich_markup_mode=None)
            single.command(name)(app)
            yield from _walk(name, typer.main.get_command(single))


def _table(flags: list[tuple[str, str]]) -> str:
    rows = (f"| `{flag.removesuffix(' <str>')}` | {text} |" for flag, text in flags)
    return "\n".join(["| Argument or flag | Meaning |", "|---|---|", *rows])


def command_reference() -> str:
    """Markdown that describes every command and flag."""
    every = list(commands())
    counts = Counter(flag for command in every for flag in command.flags)
    shared = [x for x, count in counts.items() if count >= SHARED_BY and x[0].startswith("--")]
    parts = []
    for name, summary, flags in every:
        parts += [f"## {name}", summary]
        if own := [flag for flag in flags if flag not in shared]:
            parts.append(_table(own))
        if others := [f"`{flag[0].split()[0]}`" for flag in flags if flag in shared]:
            parts.append(f"It also takes these [shared flags](#shared-flags): {', '.join(others)}.")
    return "\n\n".join([*parts, "## Shared flags", _table(shared)])


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    folder = posixpath.dirname(page.file.src_uri)

    def within_the_site(link: re.Match) -> str:
        """The site holds only docs/, so a link to another part of the repository becomes text."""
        leaves = posixpath.normpath(posixpath.join(folder, link[2])).startswith("..")
        return link[1] if leaves else link[0]

    markdown = re.sub(r"\[([^\]]+)\]\((\.\./[^)]+)\)", within_the_site, markdown)
    return markdown.replace(MARKER, command_reference()) if MARKER in markdown else markdown
