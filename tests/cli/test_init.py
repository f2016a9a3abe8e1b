import re

from rxdsp.config import load_config
from rxdsp.sources.choose import open_source
from tests.formats import writers
from tests.instruments.rig import rxdsp


def test_the_config_reads_the_captures_and_assumes_no_span(tmp_path):
    (tmp_path / "März {1}").mkdir()
    writers.lecroy_trc(tmp_path / "März {1}", writers.codes_of(segments=2))
    rxdsp("init", tmp_path / "link.toml", "--capture", tmp_path / "März {1}")
    config = load_config(tmp_path / "link.toml")
    assert open_source(config, []).total == 2 and config.link.spans == ()


def test_every_commented_key_is_real_and_nothing_is_overwritten(tmp_path):
    rxdsp("init", path := tmp_path / "link.toml")
    path.write_text(text := re.sub(r"(?m)^# (\[|(?!paths)\w+ = )", r"\1", path.read_text()))
    config = load_config(path)
    assert config.link.spans and config.scope and config.awg and config.record.folder
    assert "exists already" in rxdsp("init", path, status=2).stderr and path.read_text() == text
