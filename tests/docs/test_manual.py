"""What the manual names exists, and what exists is in the manual."""

import re
import tomllib
from importlib import import_module

import pytest
import typer

from rxdsp.cli import COMMANDS
from rxdsp.config import Config, parse_config
from rxdsp.config.load import known_keys
from rxdsp.result import ProfileData
from tests.docs.manual import FENCED, PAGES, ROOT, code_in, text_of

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
KEYS = set(known_keys())
FILE_NAME = re.compile(r".*\.(md|py|json|jsonl|toml|png|csv|npy|mat|rxdsp)")


def links_of(page):
    """(file, anchor) of each relative link or picture."""
    targets = re.findall(r"\]\((?!https?://)([^)#]*)#?([^)]*)\)", FENCED.sub("", text_of(page)))
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in targets]


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)$", FENCED.sub("", text_of(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def words_in_code(pages):
    return {word for page in pages for code in code_in(page) for word in re.findall(r"[\w-]+", code)}


@pytest.fixture(scope="module")
def flags():
    """Of each command."""
    app = typer.Typer()
    for name in COMMANDS:
        app.command(name)(import_module(f"rxdsp.cli.{name}").command)
    return {
        name: {flag for param in command.params for flag in param.opts + param.secondary_opts if flag[:2] == "--"}
        for name, command in typer.main.get_command(app).commands.items()
    }


@each_page
def test_links_anchors_and_pictures_resolve(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links_of(page)
        if not file.exists() or (anchor and anchor not in anchors_of(file))
    ]
    assert not broken


def test_the_readme_leads_to_every_page():
    unlisted = set(PAGES[1:]) - {file for file, _ in links_of(PAGES[0])}
    assert not unlisted


@each_page
def test_named_files_of_the_project_exist(page):
    pattern = r"(?<![\w/.:])(?:rxdsp|tests|benchmarks|services|docker|docs|pipeline_configs)/[\w/.@-]*"
    paths = {path for code in code_in(page) for path in re.findall(pattern, code)}
    assert not {path for path in paths if not (ROOT / path).exists()}


def test_the_pages_that_the_code_names_exist():
    files = [*ROOT.glob("rxdsp/**/*.py"), *ROOT.glob("benchmarks/**/*.py")]
    files += [file for folder in ("pipeline_configs", "services", "docker") for file in ROOT.glob(f"{folder}/*.*")]
    texts = {file: file.read_text("utf-8", "replace") for file in files}
    named = {(file.name, page) for file, text in texts.items() for page in re.findall(r"docs/[\w-]+\.md", text)}
    assert named and not {(name, page) for name, page in named if not (ROOT / page).exists()}


@each_page
def test_named_commands_and_flags_exist(page, flags):
    for code in code_in(page):
        if call := re.match(r"(?:\w+=\S+ )*rxdsp ([a-z]+)([^#|]*)", code):
            assert call[1] in flags, code
            assert set(re.findall(r"--[a-z-]+", call[2])) <= flags[call[1]], code
        elif flag := re.match(r"--[a-z-]+", code):
            assert flag[0] in set().union(*flags.values(), {"--scale"}), code  # --scale is Docker's


@each_page
def test_named_config_keys_exist(page):
    dotted = rf"(?<![\w./-])(?:{'|'.join(Config.model_fields)})(?:\.\w+)+"
    named = {re.sub(r"\.\d+", "", key) for code in code_in(page) for key in re.findall(dotted, code)}
    assert not {key for key in named - KEYS if not FILE_NAME.fullmatch(key)}


def test_every_key_flag_and_result_field_is_in_the_manual(flags):
    names = {key.rpartition(".")[2] for key in KEYS}.union(ProfileData().to_dict(), flags, *flags.values())
    missing = names - words_in_code(PAGES) - {"--upload"}  # the default, beside --no-upload
    assert not missing


def test_the_tutorials_config_is_the_simulated_example():
    (block,) = (block for kind, block in FENCED.findall(text_of(ROOT / "docs/tutorial.md")) if kind == "toml")
    shown = parse_config(tomllib.loads(block))
    example = parse_config(tomllib.loads(text_of(ROOT / "rxdsp/sim/example.toml")))
    assert (shown.signal, shown.link, shown.ppe) == (example.signal, example.link, example.ppe)
    assert shown.capture.sample_rate_gsps == example.simulation.sample_rate_gsps
