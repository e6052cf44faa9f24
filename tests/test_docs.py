"""The manual is true: its snippets and the examples run, its links lead somewhere, its reference is whole.

A page's ``python`` and ``sh`` blocks run in order, in an empty folder. The ``ecap`` lines of a ``bash`` block
run on made-up files, and those that need a server are only parsed. ``py`` blocks do not run.
"""

import fnmatch
import inspect
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib import pyplot

import ecap_dask
from ecap_dask.cli import main
from tests.support.made_up import WRITERS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Those that need the user's own files have tests of their own.
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if "argparse" not in path.read_text()]


def snippets(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    pyplot.switch_backend("agg")
    yield tmp_path
    pyplot.close("all")


def run_shell(script):
    """Plain ecap commands run in this process, which saves each its start-up; anything else in a shell."""
    lines = [line for line in script.replace("\\\n", "").splitlines() if shlex.split(line, comments=True)]
    if not all(re.fullmatch(r"ecap [^|&;<>$*`]*", line) for line in lines):
        subprocess.run(["bash", "-euc", script], check=True)
        return
    for line in lines:
        outcome = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
        assert outcome.exit_code == 0, f"{line}\n{outcome.output}"


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets_run(page, empty_folder):
    names = {"__name__": "__main__"}
    for language, code in snippets(page):
        if language == "sh":
            run_shell(code)
        else:
            exec(compile(code, page.name, "exec"), names)


def command_blocks():
    for page in PAGES:
        for number, block in enumerate(re.findall(r"^```bash\n(.*?)^```$", page.read_text(), re.M | re.S)):
            lines = [shlex.split(line, comments=True) for line in block.replace("\\\n", "").splitlines()]
            if commands := [words[words.index("ecap") + 1 :] for words in lines if "ecap" in words]:
                yield pytest.param(commands, id=f"{page.name}-{number}")


@pytest.mark.slow
@pytest.mark.parametrize("commands", list(command_blocks()))
def test_commands_run_on_made_up_files(commands, empty_folder):
    for words in commands:
        words = [name for word in words for name in fnmatch.filter(WRITERS, word) or [word]]
        if "--scheduler" in words or any("://" in word for word in words):
            command = main.get_command(click.Context(main), words[0])
            assert not command.make_parser(click.Context(command)).parse_args(words[1:])[1]
            continue
        for before, word in zip(["", *words], words, strict=False):
            if (name := word.partition("#")[0]) in WRITERS and before != "--out" and not Path(name).exists():
                WRITERS[name](name)
        outcome = CliRunner().invoke(main, words, catch_exceptions=False)
        assert outcome.exit_code == 0, f"{words}\n{outcome.output}"
        assert "--out" not in words or Path(words[words.index("--out") + 1]).exists()


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_examples_draw_their_figures(example, empty_folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    curves = [line.get_ydata() for axis in pyplot.gcf().axes for line in axis.lines]
    assert len(curves) >= 6 and all(np.isfinite(curve).all() for curve in curves)
    assert pyplot.imread(f"{example.stem}.png").std() > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def commands(group):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        yield from commands(command) if isinstance(command, click.Group) else [command]


def test_the_reference_names_the_whole_interface():
    options = [
        param for command in commands(main) for param in command.params if isinstance(param, click.Option)
    ]
    names = {flag for option in options for flag in option.opts}
    names |= {
        *ecap_dask.__all__,
        *ecap_dask.plots.__all__,
        *inspect.signature(ecap_dask.ECAPRegressor).parameters,
    }
    assert names - set(re.findall(r"[\w-]+", (ROOT / "docs/reference.md").read_text())) == set()
