import pytest

from rxdsp.sources.choose import open_source
from tests.formats.writers import config_of


@pytest.fixture
def watched(tmp_path):
    """Looks at the folder twice, a settling time apart, on a clock of its own."""
    source, clock_s = open_source(config_of(tmp_path, watch_folder="."), []), [0.0]

    def look(after_s=2.0):
        clock_s[0] += after_s
        return [*source.poll(clock_s[0]), *source.poll(clock_s[0] + 1)]

    return look
