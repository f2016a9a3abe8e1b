"""The tutorial's commands, as they are written, print what it shows."""

import re
import shlex
import subprocess
import sys

import pytest

from tests.docs.manual import FENCED, ROOT, text_of

NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")


def is_shown(shown, printed):
    """The same words, perhaps with more after them. Another processor may round a last decimal the other way."""
    return NUMBER.sub("0", printed).startswith(NUMBER.sub("0", shown)) and all(
        abs(float(one) - float(other)) <= 1.01 * 10 ** -len(one.partition(".")[2]) * ("." in one)
        for one, other in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=False)
    )


def output_of(command, folder):
    arguments = [sys.executable, "-m", *shlex.split(command, comments=True)]
    result = subprocess.run(
        arguments, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
def test_the_tutorial_finds_its_loss(tmp_path):
    printed, losses = "", 0
    for kind, block in FENCED.findall(text_of(ROOT / "docs/tutorial.md")):
        if kind == "sh":
            printed = "".join(output_of(command, tmp_path) for command in block.splitlines())
        elif kind == "text":
            losses += block.count("Loss:")
            for shown in block.splitlines():
                assert any(is_shown(shown, line) for line in printed.splitlines()), f"{shown}\nis not in\n{printed}"
    assert losses == 3
