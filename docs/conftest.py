"""The tests run the manual's examples, each page in order and in an empty folder of its own."""

import contextlib
import shlex

import jax
import pytest
from sybil import Sybil
from sybil.parsers.markdown import CodeBlockParser, PythonCodeBlockParser

from jenjoi.cli import main


def run_commands(example):
    for line in example.parsed.splitlines():
        program, *arguments = shlex.split(line)
        assert (program, main(arguments)) == ("jenjoi", 0), line


def pytest_itemcollected(item):
    item.add_marker(pytest.mark.slow)  # The pages train and calibrate, as a reader would.


@pytest.fixture(scope="module")
def empty_folder(tmp_path_factory):
    jax.config.update("jax_disable_most_optimizations", False)
    with contextlib.chdir(tmp_path_factory.mktemp("page")):
        yield


pytest_collect_file = Sybil(
    [PythonCodeBlockParser(), CodeBlockParser("sh", run_commands)],
    filenames=[
        "tutorial.md",
        "from-the-paper.md",
        "python.md",
        "own-filter.md",
        "own-parts.md",
        "sites.md",
    ],
    fixtures=["empty_folder"],
).pytest()
