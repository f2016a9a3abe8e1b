"""The compiled kernels' cache, and the rule that each kernel has a twin."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import rxdsp

KERNEL = "from rxdsp.jit import kernel\n{imports}\n@kernel\ndef {name}(x):\n    return {value}\n"


@pytest.mark.slow
def test_a_cached_kernel_follows_a_change_in_what_it_inlines(tmp_path):
    (package := tmp_path / "optics").mkdir()
    (package / "constants.py").write_text("GAIN = 2\n")
    inner = KERNEL.format(imports="from optics.constants import GAIN", name="scaled", value="GAIN * x")
    (package / "inner.py").write_text(inner)
    outer = KERNEL.format(imports="from optics import inner", name="outer", value="inner.scaled(x) + 1")
    (package / "outer.py").write_text(outer)

    def value_and_cache_hits():
        script = "from optics.outer import outer; print(outer(10), sum(outer.stats.cache_hits.values()))"
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, text=True).split()

    assert [value_and_cache_hits(), value_and_cache_hits()] == [["21", "0"], ["21", "1"]]
    (package / "constants.py").write_text("GAIN = 3\n")
    assert value_and_cache_hits() == ["31", "0"]


def test_every_kernel_is_named_in_the_twin_tests_of_its_folder():
    source, tests, checked = Path(rxdsp.__file__).parent, Path(__file__).parent, 0
    for file in source.rglob("*.py"):
        for name in re.findall(r"^@kernel\ndef (\w+)", file.read_text(), re.MULTILINE):
            twins = (tests / file.relative_to(source).parts[0]).rglob("test_*kernels.py")
            assert any(re.search(rf"\b{name}\b", twin.read_text()) for twin in twins), f"{file.name}: {name}"
            checked += 1
    assert checked > 20
