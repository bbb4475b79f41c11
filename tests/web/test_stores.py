"""The stores are served only if asked for, and nothing else is."""

import csv
import http.client
import json
from urllib.parse import unquote

from ingestd.catalogue.read import queries
from ingestd.convert import provenance
from ingestd.model import OutputFormat
from ingestd.samples.luxendo import Run, write_image
from ingestd.samples.pictures import noise
from tests.support.copies import mirror
from tests.support.pages import page
from tests.support.site import TINY, lsm
from tests.support.stores import converted

NAME = '</script>"#%2F|&\\ {low}'


def status(site, path):
    """Sent as it is, where a client library would resolve the dots."""
    connection = http.client.HTTPConnection(site.settings["web"]["listen"], timeout=60)
    try:
        connection.request("GET", path)
        return connection.getresponse().status
    finally:
        connection.close()


def test_they_are_not_served_by_default(site, serve):
    lsm(site.root / "a.lsm")
    converted(site)
    client = serve(site)
    paths = ("/stores/scope/a.lsm.ome.zarr/zarr.json", "/ng/v/x/", "/experiments/1/view")
    assert [client.get(path).status_code for path in paths] == [404] * 3
    assert "Look through it" not in client.get("/experiments/1").text


def test_they_are_read_only_with_range_and_behind_the_password(site, serve):
    mirror(lsm(site.root / "a.lsm"), site.add_root("nas"))
    converted(site)
    client, shard = serve(site, serve_stores=True, password="secret"), "a.lsm.ome.zarr/0/0/c/0/0/0/0/0"
    assert [client.get(path).status_code for path in (f"/stores/scope/{shard}", "/ng/v/x/")] == [401, 401]
    client.auth = ("anyone", "secret")
    for root in ("scope", "nas"):
        part = client.get(f"/stores/{root}/{shard}", headers={"Range": "bytes=-20"})
        assert (part.status_code, part.content) == (206, (site.output / root / shard).read_bytes()[-20:])
    assert {client.request(method, f"/stores/scope/{shard}").status_code for method in ("PUT", "DELETE")} == {
        405
    }


def test_nothing_outside_a_store_is_reached(site, serve):
    lsm(site.root / "a.lsm")
    lsm(site.root / "private.lsm").chmod(0o600)
    converted(site)
    store = site.output / "scope/a.lsm.ome.zarr"
    (store / "out").symlink_to(site.config)
    (store / "up").symlink_to(site.folder)
    (store / "loop").symlink_to("loop")
    (store / "index").symlink_to(next(site.output.glob(".by-content/*/*")))
    (site.output / "notes.txt").write_text("not ours")
    serve(site, serve_stores=True)
    inside = [
        *("../../../config.toml", "%2e%2e/%2e%2e/%2e%2e/config.toml", "..%2f..%2f..%2fconfig.toml"),
        *("0%2Fzarr.json", "0%5Czarr.json", "0/../zarr.json", "zarr.json%00", "0", "0/", "x" * 300),
        *("out", "up/config.toml", "loop", "index"),
    ]
    paths = [f"scope/a.lsm.ome.zarr/{path}" for path in inside] + [
        str(site.config),
        "notes.txt",
        ".by-content",
    ]
    assert {path: status(site, f"/stores/{path}") for path in paths} == dict.fromkeys(paths, 404)
    assert [status(site, f"/stores/scope/{name}.lsm.ome.zarr/zarr.json") for name in ("a", "private")] == [
        200,
        403,
    ]


def test_names_stay_text_in_the_viewers_state_and_the_csv(site, serve):
    made = Run(site.root / "run #1 100%|?", ("0",))
    document = made.document(0)
    document["processingInformation"]["channel_description"] = NAME
    document["processingInformation"]["acquisition"][0]["microscope_type"] = "=cmd|' /C calc'!A0"
    write_image(made.path(0), noise(made.shape), document)
    converted(site)
    client = serve(site, serve_stores=True)
    page, _, state = client.get("/experiments/1/view").headers["location"].partition("#!")
    (layer,) = json.loads(unquote(state))["layers"]
    assert (page, layer["name"], "script" in layer["shader"]) == ("/ng/v/x/", NAME, False)
    assert client.get(layer["source"].removesuffix("|zarr3:") + "zarr.json").json()["node_type"] == "group"
    assert "</script>" not in client.get("/experiments/1").text
    (row,) = csv.DictReader(client.get("/usage.csv").text.splitlines())
    lengths = [client.get(f"/usage.csv?year={row['month'][:digits]}").text.count("\n") for digits in (4, 2)]
    assert lengths == [2, 1]
    assert row["instrument"] == "'=cmd|' /C calc'!A0"


def test_the_viewer_and_its_store_have_one_origin_under_any_name(site, serve):
    lsm(site.root / "a.lsm")
    converted(site)
    client = serve(site, serve_stores=True, public_url="https://localhost:8443/")
    page, _, state = client.get("/experiments/1/view").headers["location"].partition("#!")
    assert page == "https://localhost:8443/ng/v/x/"
    assert json.loads(unquote(state))["layers"][0]["source"].startswith("https://localhost:8443/stores/")


def test_the_output_folder_may_itself_be_a_link(site, serve):
    (disk := site.folder / "disk").mkdir()
    site.output.symlink_to(disk)
    lsm(site.root / "a.lsm")
    converted(site)
    client = serve(site, serve_stores=True)
    assert client.get("/stores/scope/a.lsm.ome.zarr/zarr.json").status_code == 200
    assert client.get("/experiments/1/view").is_redirect


def test_the_page_names_an_output_that_is_lost_for_good_with_its_ack_command(site, serve):
    source = lsm(site.root / "a.lsm")
    lsm(site.root / "b.lsm")
    converted(site)
    source.unlink()
    site.scan()
    site.run("ack", "scope/a.lsm")
    (site.output / "scope/a.lsm.ome.zarr/0/zarr.json").unlink()
    site.run("scrub", code=1)
    problems = serve(site).get("/").text.partition('id="problems"')[2].partition("</section>")[0]
    assert "a.lsm.ome.zarr" in problems and "ingestd ack " in problems


def test_whoever_has_the_password_can_read_a_private_store(site):
    lsm(site.root / "a.lsm").chmod(0o600)
    converted(site)
    site.configure(web={"serve_stores": True, "password": "secret"})
    with page(site) as client:
        assert client.get("/stores/scope/a.lsm.ome.zarr/zarr.json", auth=("x", "secret")).status_code == 200


def test_the_viewer_opens_the_image_that_is_asked_for(site, monkeypatch):
    path = lsm(site.root / "a.lsm", (2, *TINY), positions_um=[(0, 0, 0), (900, 0, 0)])
    (store := site.output / "scope/a.lsm.ome.zarr").parent.mkdir(parents=True)
    site.run("convert", path, store, "--no-verify")
    site.configure(convert={"output": site.output}, web={"serve_stores": True})
    images = [image._asdict() for image in provenance.contents(store).images]
    made = {"path": str(store), "format": OutputFormat.ZARR, "state": "intact"}
    monkeypatch.setattr(queries, "outputs_of", lambda db, id, most: [made | {"images": images[:most]}])
    with page(site) as client:
        for query, image in (("", 0), ("?image=1", 1)):
            link = unquote(client.get(f"/experiments/1/view{query}").headers["location"])
            assert f"/stores/scope/a.lsm.ome.zarr/{image}/|zarr3:" in link
        assert client.get("/experiments/1/view?image=2").status_code == 404
