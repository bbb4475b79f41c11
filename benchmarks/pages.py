"""The web page, on a catalogue of 100,000 experiments: half on a PC, and each with a copy on storage."""

from datetime import UTC, datetime, timedelta

import httpx

from benchmarks.bench import Row, databases, seconds, side_by_side
from ingestd import config
from ingestd.catalogue.store import roots
from ingestd.decide import arrivals
from ingestd.findings import Finding
from ingestd.lifecycle.content.looks import Look
from ingestd.lifecycle.facts import Context
from ingestd.model import FileStat, Listing
from ingestd.samples.luxendo import Run
from tests.support.reading import inspect, source_of
from tests.support.servers import free_port
from tests.support.site import lsm

COUNT = 100_000
PAGES = [
    "/",
    "/experiments",
    "/experiments?page=500",
    "/experiments?page=1000",
    "/api/experiments?page=2000",
    "/experiments?q=dapi",
    "/experiments?q=mcherry+561&z_stack=1",
    "/experiments?q=47",
    "/experiments?sort=path&view=gallery",
    "/experiments?sort=-dimensions",
    "/experiments?q=dapi&sort=-size&state=ok",
    "/usage",
    "/usage?year=2020",
    "/experiments?q=nothing",
    "/experiments?q=user-3+4711",
    "/experiments?wavelength=488&state=ok&format=lsm",
    "/experiments?operator=user-7&instrument=scope-2&since=2020-01-01&until=2021-01-01",
    "/experiments/50",
    f"/experiments/{COUNT + 1}",
    "/safe-to-delete",
    "/safe-to-delete?page=900",
    "/api/status",
    "/metrics",
    "/healthz",
]


def _fill(site):
    dyes = [("DAPI", "EGFP"), ("Hoechst", "mCherry"), ("DAPI", "Alexa Fluor 647")]
    kinds = [inspect(lsm(site.folder / "a.lsm", dyes=pair, lines_nm=(488, 561))) for pair in dyes]
    cut = [Finding.of("file_truncated", "a.lsm", "has 1 of 2 bytes")]
    context = Context(datetime.now(UTC), config.load(site.config))
    site.catalogue.open().write(roots.claim, context.config.roots)
    for start in range(0, COUNT, 500):
        batch = []
        for number in range(start % (COUNT // 2), start % (COUNT // 2) + 500):
            taken = datetime(2016, 1, 1, tzinfo=UTC) + timedelta(minutes=100 * number)
            names = {
                "operator": f"user-{number % 150}",
                "instrument": f"scope-{number % 11}",
                "acquired_at": taken,
                "mark": number,
            }
            whole = kinds[number % len(kinds)]
            found = whole._replace(
                recordings=[whole.recordings[0]._replace(**names)], findings=cut * (number % 50 == 0)
            )
            listing = Listing(
                f"{taken:%Y/%m}/sample {number}.lsm", "lsm", False, (FileStat("a.lsm", 10**8, number, 0),)
            )
            batch.append(Look.of(listing, found))
        site.catalogue.write(arrivals.record_looks, 2 + start // (COUNT // 2), batch, context)
    # And a run of 4,000 images, made from the reading of one.
    made = Run(site.folder / "run", ("0",)).write([0])
    run = inspect(made.folder)
    images = [run.recordings[0]._replace(time_point=str(n // 4), view=f"stack {n % 4}") for n in range(4000)]
    site.catalogue.write(
        arrivals.record_looks,
        2,
        [Look.of(source_of(made.folder).listing, run._replace(recordings=images))],
        context,
    )
    padding = "0" * 45
    site.sql(
        f"UPDATE experiments SET content_sha256 = signature || '{padding}', "
        f"content_key = signature || '{padding}', inodes = id, scrubbed_at = checked_at"
    )
    site.sql(
        "UPDATE files SET inode = experiment_id, (sha256, verified_at) = "
        "(SELECT content_key, scrubbed_at FROM experiments WHERE id = experiment_id)"
    )
    site.sql("UPDATE roots SET scanned_at = lease_until")
    site.catalogue.write(roots.release)
    if not site.catalogue.file:  # what autovacuum would do within a minute
        with site.catalogue.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as db:
            db.exec_driver_sql("VACUUM ANALYZE")


def pages(bench):
    for database, server in databases():
        with bench.site(server=server) as site:
            site.add_root("pc")
            site.add_root("storage", storage=True)
            _fill(site)
            site.configure(roots=site.settings["roots"][:1], web={"listen": f"127.0.0.1:{free_port()}"})
            with httpx.Client(
                base_url=site.daemon().says("serving")["url"], trust_env=False, timeout=60
            ) as client:
                assert client.get("/api/safe-to-delete").json()["total"] == 49_000
                visits = [
                    lambda page=page: seconds(lambda: client.get(page).raise_for_status()) for page in PAGES
                ]
                times = sorted(zip(side_by_side(*visits, runs=5), PAGES, strict=True), reverse=True)
        measured = f"slowest of {len(PAGES)}: " + ", ".join(
            f"`{page}` {1000 * took:.0f} ms" for took, page in times[:3]
        )
        yield Row(f"Pages with 100,000 experiments, on {database}", "200 ms", measured, times[0][0] <= 0.2)


BENCHMARKS = [pages]
