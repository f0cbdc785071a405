"""Holds the manual to the code: its links, its command lines, and the lists that must be complete."""

import re
import shlex
import subprocess
from itertools import takewhile

import click
import pytest

from hermetic.cli.main import commands
from hermetic.steps.effects import Effect
from tests.workspace import REPOSITORY

README, DOCS = REPOSITORY / "README.md", REPOSITORY / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md")), *sorted((REPOSITORY / "corpus").glob("*.md"))]
BLOCK = re.compile(r"(?ms)^```(\w*)\n(.*?)^```$")
# A command starts a line, or follows a prompt, a YAML key, an operator or its variables.
COMMAND = re.compile(r"(?m)(?:^ *|^\$ |run: |&& |; |IMAGE )(?:\w+=\S+ )*hermetic (.*)")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(REPOSITORY)))


def prose(page):
    return BLOCK.sub("", page.read_text())


def links(page):
    """The file and the anchor of each relative link."""
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        if "://" not in link:
            path, _, anchor = link.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def command_lines(page):
    """The words after each `hermetic` in a block of shell commands, up to a shell operator."""
    for language, block in BLOCK.findall(page.read_text()):
        if language == "console":
            block = "\n".join(line for line in block.splitlines() if line.startswith("$ "))
        if language in ("sh", "console", "yaml"):
            for line in COMMAND.findall(block.replace("\\\n", " ")):
                words = shlex.shlex(line, posix=True, punctuation_chars=True)
                words.whitespace_split = True
                yield list(takewhile(lambda word: word.strip(";&|<>"), words))


def subcommands(group):
    context = click.Context(group)
    return {name: group.get_command(context, name) for name in group.list_commands(context)}


def every_command(group=commands, prefix=""):
    for name, command in subcommands(group).items():
        if isinstance(command, click.Group):
            yield from every_command(command, f"{prefix}{name} ")
        else:
            yield prefix + name, command


def parse(words):
    """Raises click.UsageError if hermetic would refuse the words. It runs nothing."""
    command = commands
    while isinstance(command, click.Group) and not words[0].startswith("-"):
        name, *words = words
        if not (command := subcommands(command).get(name)):
            raise click.UsageError(f"there is no command {name}")
    try:
        command.make_context("hermetic", words)
    except click.exceptions.Exit:  # after --help or --version
        return


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    broken = [
        (path, anchor)
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken


def test_every_page_can_be_reached_from_the_readme():
    reached = [README]
    for page in reached:
        reached += {path for path, _ in links(page) if path in PAGES} - {*reached}
    assert {*reached} == {*PAGES}


def test_command_lines_parse():
    lines = [(page.name, words) for page in PAGES for words in command_lines(page)]
    assert {"README.md", "ci.md", "walkthrough.md"} <= {name for name, _ in lines}
    refused = []
    for name, words in lines:
        try:
            parse(words)
        except click.UsageError as error:
            refused.append(f"{name}: hermetic {shlex.join(words)}: {error.format_message()}")
    assert not refused


@pytest.mark.parametrize("line", ["biuld", "build --fix", "build --mode lax", "server start", "explain"])
def test_a_wrong_command_line_does_not_parse(line):
    with pytest.raises(click.UsageError):
        parse(line.split())


def test_the_manual_names_the_commands_that_dev_has():
    usage = subprocess.run([REPOSITORY / "dev", "help"], capture_output=True, text=True, check=True).stdout
    named = re.compile(r"\./dev ([a-z-]+)")
    assert {name for page in PAGES for name in named.findall(page.read_text())} == {*named.findall(usage)}


def test_the_reference_has_every_command_and_flag():
    spans = re.findall(r"`([^`]+)`", prose(DOCS / "commands.md"))
    words = {word for span in spans for word in span.split()}
    missing = set()
    for name, command in every_command():
        if not any(f"{span} ".startswith(f"{name} ") for span in spans):
            missing.add(name)
        options = (each for each in command.params if isinstance(each, click.Option) and not each.hidden)
        missing |= {flag for option in options for flag in option.opts} - words
    assert not missing


def test_every_effect_is_listed_in_the_words_of_explain():
    text = " ".join((DOCS / "steps.md").read_text().split())
    assert not [effect.name for effect in Effect if effect.value not in text]
