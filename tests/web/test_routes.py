import re
import shutil
import socket
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from ingestd.samples import visor
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from ingestd.web import previews
from tests.support.copies import acquire, mirror
from tests.support.pages import page
from tests.support.reading import cut
from tests.support.site import lsm

HOSTILE = '<script>alert("x")&\'\udcff'


def test_every_route_on_both_databases(any_site, serve):
    for number in range(55):
        lsm(any_site.root / f"{number}.lsm", (1, 1 + number % 2, 1, 8, 8), operator=f"user-{number % 5}")
    cut(lsm(any_site.root / f"{HOSTILE}.lsm", operator=HOSTILE[:-1], objective=HOSTILE[:-1]), 0.5)
    visor.write_sample(any_site.root / "a.vsr", [noise((1, 2, 2, 8, 8))])
    client = serve(any_site)

    def found(**query):
        return client.get("/api/experiments", params=query).json()

    (hostile,) = found(state="broken")["experiments"]
    for path in (
        "/",
        "/experiments",
        "/experiments?state=broken",
        f"/experiments/{hostile['id']}",
        "/experiments?view=gallery",
        "/usage",
        "/safe-to-delete",
    ):
        page = client.get(path)
        assert (page.status_code, "<script" in page.text) == (200, False)
        assert "default-src 'none'" in page.headers["content-security-policy"]
        assert client.get("/api/status" if path == "/" else f"/api{path}").json()
    assert "&lt;script&gt;" in client.get("/").text
    assert [len(found(page=page)["experiments"]) for page in (1, 2, 3)] == [50, 7, 0]
    totals = [
        found(**query)["total"]
        for query in (
            {"operator": "user-1"},
            {"wavelength": 488},
            {"wavelength": 48},
            {"q": "USER-2 7.lsm"},
            {"q": "%"},
            {"since": "2025-01-01"},
            {"until": "2024-05-17"},
            {"instrument": "VISoR-1"},
        )
    ]
    assert totals == [11, 29, 0, 5, 0, 1, 56, 1]
    statuses = [
        client.get(path).status_code
        for path in (
            "/experiments?page=0",
            "/experiments?since=soon",
            "/experiments/" + "9" * 30,
            "/nothing",
            "/experiments?q=%00",
            "/experiments?sort=secret",
            "/usage?year=1",
        )
    ]
    assert statuses == [400, 400, 404, 404, 200, 400, 404]
    assert client.post("/").status_code == 405
    (sample,) = found(format="visor")["experiments"]
    any_site.until(lambda: client.get(f"/experiments/{sample['id']}/preview").content.startswith(b"\xff\xd8"))

    assert client.get("/healthz").json()["status"] == "ok"
    samples = [
        sample
        for family in text_string_to_metric_families(client.get("/metrics").text)
        for sample in family.samples
    ]
    assert all(sample.name.startswith("ingestd_") for sample in samples)
    assert [s.value for s in samples if s.labels == {"root": "scope", "state": "ok"}] == [56]
    rules = (Path(__file__).parents[2] / "deploy/prometheus-rules.yml").read_text()
    assert {sample.name for sample in samples} > set(re.findall(r"ingestd_\w+", rules)) != set()


def test_the_host_header_and_the_password_are_checked(site, serve):
    client = serve(site, password="pässword", public_url="http://page.example.org")
    right = ("anyone", "pässword")
    assert [client.get("/", auth=auth).status_code for auth in (None, ("x", "wrong"), right)] == [
        401,
        401,
        200,
    ]
    hosts = ("evil.example.org", "[", "localhost:1", "page.example.org")
    assert [client.get("/", auth=right, headers={"Host": host}).status_code for host in hosts] == [
        400,
        400,
        200,
        200,
    ]


def test_the_page_gives_each_converted_images_own_path(site, serve):
    Run(site.root / "run", stacks=("0", "1")).write([0])
    site.configure(convert={"output": site.output, "rules": [{"outputs": ["ome-zarr", "ome-tiff"]}]})
    client = serve(site)
    site.until(lambda: site.jobs() == [("run", "done")] * 2)
    page = client.get(f"/experiments/{site.value('SELECT id FROM experiments')}").text
    section = page.partition('<section id="outputs">')[2].partition("</section>")[0]
    paths = re.findall(rf'<code class="path[^"]*">{site.output}/scope/(.*?)</code>', section)
    assert sorted(paths) == ["run.ome.tif", "run.ome.zarr", "run.ome.zarr/0", "run.ome.zarr/1"]
    assert ("stack 1 left" in section, section.count(">intact<")) == (True, 2)


def test_a_port_in_use_does_not_stop_the_watching(site):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        site.configure(web={"listen": f"127.0.0.1:{taken.getsockname()[1]}"})
        site.daemon().says("there is no web page for now")
        lsm(site.root / "a.lsm")
        site.until_states({"a.lsm": "ok"})


def test_the_page_shows_twins_and_how_old_its_word_on_deleting_is(any_site, serve):
    storage = any_site.add_root("nas", storage=True)
    shutil.copy2(lsm(any_site.root / "kept.lsm"), storage / f"{HOSTILE}.lsm")
    lsm(any_site.root / "only.lsm")
    any_site.settle()
    client = serve(any_site)
    ids = dict(any_site.sql("SELECT path, id FROM experiments WHERE root_id = 1"))
    kept, only = (client.get(f"/experiments/{ids[name]}").text for name in ("kept.lsm", "only.lsm"))
    assert ("Other copies of this acquisition" in kept, "the same" in kept, "<script>" in kept) == (
        True,
        True,
        False,
    )
    assert "it has no copy on storage" in only
    assert re.search(r"the oldest was at .* UTC, \d+ min ago", client.get("/safe-to-delete").text)
    (row,) = client.get("/api/safe-to-delete").json()["experiments"]
    assert (row["path"], bool(row["scanned_at"])) == ("kept.lsm", True)


def test_a_long_runs_page_shows_its_first_50_recordings_and_200_files(site, serve):
    Run(site.root / "run", shape=(1, 8, 8), sidecars=True).write(range(51))
    shown = serve(site).get("/api/experiments/1").json()
    assert [len(shown[name]) for name in ("recordings", "files", "links")] == [50, 200, 200]


def test_only_the_newest_get_a_picture_unasked(site, monkeypatch):
    monkeypatch.setattr(previews, "NEWEST", 2)
    for name in "abc":
        lsm(site.root / f"{name}.lsm")
        site.scan()
    maker = previews.Previews(site.catalogue, [1], lambda: False)
    while maker.step() == 0:
        pass
    maker.close()
    assert site.column("SELECT experiment_id FROM previews ORDER BY 1") == [2, 3]


def test_a_long_runs_page_shows_each_channel(site, serve):
    Run(site.root / "run", ("green", "scarlet"), shape=(1, 8, 8)).write(range(51))
    channels = serve(site).get("/experiments/1").text.partition('id="channels"')[2].partition("</section>")[0]
    assert (channels.count("green"), channels.count("scarlet")) == (1, 1)


def test_the_page_lists_what_is_safe_by_root_and_leaves_out_a_folder_with_hidden_entries(site, storage):
    mirror(lsm(site.root / "a.lsm"), storage)
    mirror(lsm(site.add_root("pc") / "b.lsm"), storage)
    ((folder := acquire(site.root, "luxendo")) / ".notes").write_text("embryo 3")
    mirror(folder, storage)
    site.settle()
    with page(site) as client:
        answers = [client.get(f"/api/safe-to-delete?root={root}").json() for root in ("", "pc")]
    assert [sorted(row["path"] for row in answer["experiments"]) for answer in answers] == [
        ["a.lsm", "b.lsm"],
        ["b.lsm"],
    ]
    assert sorted(site.safe()) == ["a.lsm", "b.lsm", "run"]


def test_the_search_can_be_for_what_is_acknowledged(site):
    for name in ("known", "new"):
        cut(lsm(site.root / f"{name}.lsm"), 0.5)
    site.scan()
    site.run("ack", "known.lsm")
    with page(site) as client:
        found = client.get("/api/experiments?acknowledged=1").json()
    assert [row["path"] for row in found["experiments"]] == ["known.lsm"]


@pytest.mark.parametrize(("stalled", "status"), [((), 200), (["scanner"], 503)])
def test_the_health_check_fails_while_a_loop_stands_still(site, stalled, status):
    with page(site, stalled) as client:
        assert client.get("/healthz").status_code == status
