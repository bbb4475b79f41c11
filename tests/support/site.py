"""A small facility: a root, a catalogue, a config, and the commands that run on them."""

import io
import json
import os
import signal
import subprocess
import sys
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout
from datetime import timedelta
from itertools import count
from typing import NamedTuple

from watchdog.events import FileOpenedEvent, FileSystemEventHandler
from watchdog.observers import Observer

from ingestd import cli
from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db.database import Catalogue
from ingestd.samples.lsm import Lsm
from ingestd.samples.pictures import noise
from tests.support import forking
from tests.support.waiting import until

TINY = (1, 1, 1, 8, 8)  # a shape for `lsm`

_seeds = count(1)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, default=str)


def lsm(path, shape=(1, 2, 3, 64, 64), **options):
    """A whole file that is unlike any other, in its start time and mtime too."""
    seed = next(_seeds)
    options.setdefault("started", Lsm.started + timedelta(seconds=seed))
    Lsm(noise(shape, "uint8", seed), **options).write(path)
    os.utime(path, (1_700_000_000 + seed,) * 2)
    return path


class Ran(NamedTuple):
    code: int
    raw: bytes
    err: str

    @property
    def out(self):
        return self.raw.decode()

    def json(self):
        return json.loads(self.raw)


def run(*arguments):
    """A command, in this process, which spares the imports."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    handler = signal.getsignal(signal.SIGTERM)  # `convert` sets its own
    with redirect_stdout(out), redirect_stderr(err):
        code = cli.execute([str(argument) for argument in arguments])
    signal.signal(signal.SIGTERM, handler)
    return Ran(code, out.buffer.getvalue(), err.buffer.getvalue().decode())


_PF_EXITING = 0x4


class Process:
    """A command. `afresh` starts it as a person would, which takes a second longer."""

    def __init__(self, arguments, log, env=None, afresh=False):
        self.log_file, words, env = log, list(map(str, arguments)), env or {}
        with log.open("w") as stream:
            if afresh or "PYTHONPATH" in env or not forking.is_ready():
                command = [sys.executable, "-m", "ingestd", *words]
                process = subprocess.Popen(command, stdout=stream, stderr=stream, env=os.environ | env)
            else:
                process = forking.Forked(forking.as_command, stream.fileno(), *words, env=env)
        self.pid, self.poll, self.wait = process.pid, process.poll, process.wait
        self.send_signal = process.send_signal

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.wait()

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    @property
    def log(self):
        return self.log_file.read_text()

    def events(self, name):
        lines = [json.loads(line) for line in self.log.split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if name in line["event"]]

    def says(self, name, times=1):
        until(lambda: len(self.events(name)) >= times or self.poll() is not None, explain=lambda: self.log)
        assert len(self.events(name)) >= times, self.log
        return self.events(name)[times - 1]

    def children(self):
        tasks = f"/proc/{self.pid}/task"
        found = []
        for task in os.listdir(tasks):
            try:
                with open(f"{tasks}/{task}/children") as listing:
                    found += map(int, listing.read().split())
            except OSError:
                continue
        return [pid for pid in found if not forking.is_template(pid)]

    @property
    def has_exited(self):
        """True even if it cannot be reaped: FUSE holds a thread whose request a frozen server has taken."""
        with open(f"/proc/{self.pid}/stat") as status:
            flags = int(status.read().rpartition(")")[2].split()[6])
        return bool(flags & _PF_EXITING)

    def stop(self):
        self.terminate()
        assert self.wait(30) == 0, self.log


class Site:
    def __init__(self, folder, url=None):
        self.folder, self.root, self.output = folder, folder / "scope", folder / "out"
        self.root.mkdir(parents=True)
        self.url, self.config = url or f"sqlite:///{folder}/catalogue.db", folder / "config.toml"
        self.catalogue = Catalogue(self.url)
        self.processes = []
        self.settings = {
            "catalogue": {"url": self.url},
            "watch": {"settle_seconds": 0.2, "grace_seconds": 1},
            "alerts": {"offline_seconds": 0},
            "web": {"listen": ""},
            "roots": [{"name": "scope", "path": self.root}],
        }
        self.configure()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()
        self.catalogue.close()
        assert not [line for p in self.processes for line in p.log.splitlines() if "Traceback" in line]

    def configure(self, **sections):
        for name, values in sections.items():
            self.settings[name] = self.settings.get(name, {}) | values if isinstance(values, dict) else values
        self.config.write_text(
            "".join(f"{name} = {toml(values)}\n" for name, values in self.settings.items())
        )

    def add_root(self, name, **settings):
        path = settings.setdefault("path", self.folder / name)
        path.mkdir(exist_ok=True)
        self.configure(roots=[*self.settings["roots"], {"name": name, **settings}])
        return path

    def run(self, *arguments, code=0):
        ran = run(*arguments, "--config", self.config)
        assert ran.code == code, ran
        return ran

    def scan(self):
        self.run("scan")
        return self.states()

    def settle(self, scrub_code=0):
        """All that a daemon would do by itself, short of converting."""
        self.run("scan")
        self.run("scrub", code=scrub_code)

    def drain(self):
        worker = self.start("work", "--drain")
        assert worker.wait(120) == 0, worker.log

    def safe(self, *flags):
        return [row["path"] for row in self.run("safe-to-delete", "--json", *flags).json()]

    def safe_by_view(self):
        return self.column("SELECT path FROM safe_to_delete ORDER BY experiment_id")

    def problems(self):
        return sorted(
            self.sql("SELECT root || '/' || path, code FROM open_problems WHERE acknowledged_at IS NULL")
        )

    def stores(self):
        """Those that take up room, as opposed to links."""
        found = (path for path in self.output.glob("*/**/*.ome.zarr") if not path.is_symlink())
        return sorted(str(path.relative_to(self.output)) for path in found)

    def start(self, *arguments, config=None, **options):
        log = self.folder / f"process-{len(self.processes)}.log"
        self.processes.append(Process([*arguments, "--config", config or self.config], log, **options))
        return self.processes[-1]

    def daemon(self, **options):
        process = self.start("run", **options)
        process.says("ready")
        return process

    def sql(self, query):
        def work(db):
            result = db.exec_driver_sql(query.replace("%", "%%") if db.dialect.name != "sqlite" else query)
            return [tuple(row) for row in result] if result.returns_rows else []

        return self.catalogue.read(work)

    def column(self, query):
        return [value for (value,) in self.sql(query)]

    def value(self, query):
        (value,) = self.column(query)
        return value

    def states(self):
        return dict(self.sql("SELECT path, state FROM experiments"))

    def alerts(self):
        return self.column("SELECT kind FROM alerts ORDER BY id")

    def jobs(self):
        return self.sql(
            "SELECT e.path, j.state FROM jobs j JOIN experiments e ON e.id = j.experiment_id ORDER BY j.id"
        )

    def until(self, condition):
        def patiently():
            try:
                return condition()
            except CatalogueError:
                return False

        return until(
            patiently,
            explain=lambda: f"{self.states()}\n" + "\n".join(p.log[-3000:] for p in self.processes[-2:]),
        )

    def until_states(self, states):
        self.until(lambda: self.states() == states)

    def until_rescans(self, times=2, root="scope"):
        for _ in range(times):
            query = f"SELECT scanned_at FROM roots WHERE name = '{root}'"
            last = self.value(query)
            self.until(lambda last=last, query=query: self.value(query) != last)


@contextmanager
def files_opened(folder):
    """The files that any process opens under `folder`, as the kernel reports them."""
    opened, sentinel = [], folder / ".sentinel"

    class Listener(FileSystemEventHandler):
        def on_opened(self, event):
            opened.append(os.path.relpath(event.src_path, folder))

    observer = Observer()
    observer.schedule(Listener(), str(folder), recursive=True, event_filter=[FileOpenedEvent])
    observer.start()
    try:
        yield opened
        with closing(sentinel.open("w")):
            until(lambda: ".sentinel" in opened)
        opened[:] = [path for path in opened if path != ".sentinel"]
        sentinel.unlink()
    finally:
        observer.stop()
        observer.join()
