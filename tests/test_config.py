import re
import tomllib
from pathlib import Path
from typing import get_args

import pytest

from ingestd import config
from tests.support.site import run

EXAMPLE = Path(__file__).parents[1] / "config.example.toml"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "données").mkdir()
    return tmp_path / "config.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_notepads_forms_read_the_same(file, encoding):
    file.write_bytes('[watch]\r\nsettle_seconds = 0.5\r\n[[roots]]\r\npath = "données"\r\n'.encode(encoding))
    loaded = config.load(file)
    assert (loaded.watch.settle_seconds, loaded.roots[0].path) == (0.5, file.parent / "données")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "[watch]\nsetle_seconds = 1",
            "watch.setle_seconds: is not a known key; did you mean settle_seconds?",
        ),
        ("[[roots]]\npth = 'x'", "roots[0].pth: is not a known key; did you mean path?"),
        ("zzz = 1", "zzz: is not a known key; the keys here are catalogue"),
        ("watch.grace_seconds = -1", "watch.grace_seconds: must be greater than or equal to 0"),
        ("watch.grace_seconds = nan", "watch.grace_seconds: must be"),
        ("watch.grace_seconds = true", "watch.grace_seconds: must be a valid number"),
        ("watch = 3", "watch: must be a table"),
        ("[roots]\npath = 'x'", "write [[roots]]"),
        ("[[roots]]\nname = 'x'", "roots[0].path: is missing"),
        ("[[roots]]\npath = 'absent'", "absent is not a folder; mount it"),
        ("[[roots]]\npath = 'données'\nmode = 'fast'", "roots[0].mode: must be 'auto', 'events' or 'poll'"),
        (
            "[[roots]]\npath = 'données'\ntimezone = 'Berlin'",
            "roots[0].timezone: 'Berlin' is not a time zone",
        ),
        ("roots = [{path = 'données'}, {path = 'données/a'}]", "roots[1].path: "),
        ("roots = [{path = 'a', name = 'n'}, {path = 'b', name = 'n'}]", "roots[0].name: 'n' is used twice"),
        ("catalogue.url = 'données/c.db'\n[[roots]]\npath = 'données'", "where nothing is written"),
        ("catalogue.url = 'mysql://me:hunter2@127.0.0.1/db'", "catalogue.url: must be"),
        ("convert.output = 'no/such/folder'", "convert.output: "),
        ("[[convert.rules]]\nformat = 'czi'", "convert.rules[0].format: must be one of lsm"),
        ("[[convert.rules]]\ncommand = ['cp', '{input}']", "must use both {input} and {output}"),
        ("alerts.urls = 'json://127.0.0.1'", "alerts.urls: must be a list"),
        ("alerts.urls = ['pigeon://me:hunter2@127.0.0.1']", "alerts.urls[0]: Apprise does not understand"),
        ("web.listen = '0.0.0.0:8642'", "set web.password"),
        ("web.listen = '8642'", "web.listen: must be host:port"),
        ("[watch", "is not valid TOML"),
    ],
)
def test_a_mistake_gives_one_line_with_the_key_and_the_mend(file, text, words):
    file.write_text(text)
    ran = run("config", "check", "--config", file)
    assert (ran.code, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert words in ran.err
    assert "hunter2" not in ran.err


def test_a_code_page_is_not_guessed(file):
    file.write_bytes("# für alle\nwatch.workers = 3\n".encode("cp1252"))
    assert config.load(file).watch.workers == 3
    file.write_bytes("[[roots]]\npath = 'données'".encode("cp1252"))
    assert "line 2 is not Unicode; save the file as UTF-8" in run("config", "check", file).err


def test_folders_on_the_command_line_keep_their_settings(file):
    file.write_text("roots = [{path = 'données', mode = 'poll'}, {path = 'other'}]")
    loaded = config.load(file, [file.parent / "données", file.parent / "new"], db="postgres://u@127.0.0.1/d")
    assert [(root.path.name, root.mode) for root in loaded.roots] == [("données", "poll"), ("new", "auto")]
    assert loaded.catalogue.url == "postgresql+psycopg://u@127.0.0.1/d"


def keys(section):
    for name, field in section.model_fields.items():
        inner = next(iter(get_args(field.annotation)), field.annotation)
        yield from keys(inner) if isinstance(inner, type) and issubclass(inner, config.Section) else [name]


def test_the_example_is_valid_and_shows_every_key_with_its_default():
    text = EXAMPLE.read_text()
    everything = re.sub(r"(?m)^# (\w+ = |\[)", r"\1", text)
    assert config.Config.checked(tomllib.loads(everything))
    assert set(keys(config.Config)) == set(re.findall(r"(?m)^(\w+) = ", everything))
    example, default = config.load(EXAMPLE), config.Config()
    assert (example.watch, example.scrub, example.web, example.convert) == (
        default.watch,
        default.scrub,
        default.web,
        default.convert,
    )
