import gc
import os
import time
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.support")

from ingestd.catalogue.db.database import Catalogue  # noqa: E402
from ingestd.system import memory  # noqa: E402
from ingestd.system.workers import Worker  # noqa: E402
from tests.support import forking, quick, servers  # noqa: E402
from tests.support.site import Site  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ["TZ"] = "UTC"
os.environ.pop("INGESTD_CONFIG", None)
time.tzset()
if folder := quick.memory_or_disk():
    os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", str(folder))
memory.collect_seldom()  # as the command does; most tests run it in this process


@pytest.fixture(scope="session", autouse=True)
def quick_starts():
    forking.start_template()
    quick.build_commands_once()
    quick.compile_statements_once()
    gc.freeze()


@pytest.fixture(autouse=True)
def workers_in_this_process(request, monkeypatch):
    """Starting readers would be most of a short test's time. A process that it starts has real ones."""
    if not request.node.get_closest_marker("real_workers"):
        monkeypatch.setattr(Worker, "map", quick.map_here)


@pytest.fixture(scope="session")
def samples():
    folder = Path(os.environ.get("INGESTD_SAMPLES", Path(__file__).parents[2] / "shared/samples")).resolve()
    servers.need(folder.is_dir(), f"the real samples are not at {folder}; set INGESTD_SAMPLES")
    return folder


@pytest.fixture(scope="session")
def postgres():
    with servers.Postgres() as server:
        yield server


@pytest.fixture(scope="session")
def empty_postgres_catalogue(postgres):
    with closing(Catalogue(url := postgres.new_database()).open()):
        return url


@pytest.fixture
def site(request, tmp_path):
    if not request.node.get_closest_marker("no_catalogue"):
        (tmp_path / "catalogue.db").write_bytes(quick.empty_catalogue())
    with Site(tmp_path) as made:
        yield made


@pytest.fixture
def postgres_site(request, tmp_path, postgres, empty_postgres_catalogue):
    like = () if request.node.get_closest_marker("no_catalogue") else [empty_postgres_catalogue]
    with Site(tmp_path, postgres.new_database(*like)) as made:
        yield made


@pytest.fixture(params=["site", "postgres_site"], ids=["sqlite", "postgresql"])
def any_site(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def webhook():
    with servers.Webhook() as server:
        yield server


@pytest.fixture(autouse=True)
def no_terminal_width(monkeypatch):
    """Whatever runs the tests may have set one, and the commands would wrap their lines to it."""
    monkeypatch.delenv("COLUMNS", raising=False)


@pytest.fixture
def storage(site):
    """The site's own root is the PC."""
    site.configure(convert={"output": site.output})
    return site.add_root("nas", storage=True)
