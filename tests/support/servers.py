"""Real servers, each private to the tests and on loopback."""

import email
import email.policy
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path

import pytest

from tests.support.quick import memory_or_disk
from tests.support.waiting import until


def need(condition, reason):
    """Skip what this machine cannot run. In CI everything must run."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Postgres:
    def __init__(self, durable=False):
        found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
        need(found, "PostgreSQL's server is not installed")
        self._programs, self._numbers, self._durable = Path(found).resolve().parent, count(), durable
        self._folder = tempfile.mkdtemp(prefix="ingestd-pg-", dir=None if durable else memory_or_disk())
        self.port = free_port()
        self._as = {"user": "postgres", "cwd": "/"} if os.geteuid() == 0 else {}  # it refuses to run as root

    def _call(self, program, *arguments):
        command = [self._programs / program, "-D", self._folder, *arguments]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self._as)

    def __enter__(self):
        if self._as:
            shutil.chown(self._folder, "postgres")
        self._call("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
        self.start()
        return self

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self._folder} -c timezone=Asia/Tokyo"
        if not self._durable:  # autovacuum would visit each test's database once a minute
            options += " -F -c autovacuum=off -c full_page_writes=off"
        self._call("pg_ctl", "-w", "-l", f"{self._folder}/log", "-o", options, "start")

    def stop(self):
        self._call("pg_ctl", "-w", "-m", "immediate", "stop")

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)

    def url(self, database, user="postgres"):
        return f"postgresql://{user}@127.0.0.1:{self.port}/{database}"

    def new_database(self, like="template1"):
        import psycopg

        name = f"catalogue_{next(self._numbers)}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} TEMPLATE {like.rpartition('/')[2]}")
        return self.url(name).replace("://", "+psycopg://")


class Webhook:
    def __init__(self, path="hook", answer=lambda message: 200):
        self.port, self.messages, self._answer = free_port(), [], answer
        self.url = f"json://127.0.0.1:{self.port}/{path}"

    def __enter__(self):
        messages, answer = self.messages, self._answer

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                messages.append(message := json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                self.send_response(answer(message))
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        self._server.handle_error = lambda *_: None  # a sender that is killed in mid-request
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    @property
    def text(self):
        return "\n".join(f"{message['title']}\n{message['message']}" for message in self.messages)


class Smtp:
    def __init__(self):
        self.port, self.messages = free_port(), []
        self.url = (
            f"mailto://127.0.0.1:{self.port}?from=ingestd@example.org&to=manager@example.org&mode=insecure"
        )

    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        if address.startswith("left@"):
            return "550 5.1.1 user unknown"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server, _session, envelope):
        self.messages.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def __enter__(self):
        from aiosmtpd.controller import Controller

        self._controller = Controller(self, hostname="127.0.0.1", port=self.port, ready_timeout=60)
        self._controller.start()
        return self

    def __exit__(self, *_):
        self._controller.stop()


class Share:
    """A FUSE mount of `backing`, where changes to that raise no events, as on NFS or SMB."""

    def __init__(self, backing, point):
        need(
            shutil.which("bindfs") and os.access("/dev/fuse", os.W_OK), "bindfs or /dev/fuse is not available"
        )
        self.backing, self.point, self._process = backing, point, None
        backing.mkdir(exist_ok=True)
        point.mkdir(exist_ok=True)

    def __enter__(self):
        options = "attr_timeout=0,entry_timeout=0"
        self._process = subprocess.Popen(
            ["bindfs", "-f", "--no-allow-other", "-o", options, self.backing, self.point]
        )
        until(lambda: os.path.ismount(self.point))
        return self

    def __exit__(self, *_):
        self._process.send_signal(signal.SIGCONT)
        subprocess.run(["fusermount", "-uz", self.point], check=True)
        self._process.kill()
        self._process.wait()

    @property
    def bytes_read(self):
        with open(f"/proc/{self._process.pid}/io") as counts:
            return int(counts.readline().removeprefix("rchar:"))

    @contextmanager
    def hung(self):
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)


_SLURM_CONF = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
ReturnToService=2
KillWait=1
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=convert Nodes=localhost Default=YES State=UP
"""


@contextmanager
def slurm():
    """A cluster of one node, with no accounting. Gives the environment that its clients need."""
    need(
        os.geteuid() == 0 and all(map(shutil.which, ["munged", "slurmctld", "slurmd", "sbatch"])),
        "Slurm needs its daemons, and root",
    )
    folder = Path(tempfile.mkdtemp(prefix="ingestd-slurm-"))
    folder.chmod(0o755)
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    (folder / "slurm.conf").write_text(_SLURM_CONF.format(folder=folder, ports=[free_port(), free_port()]))
    own = {"SLURM_CONF": str(folder / "slurm.conf")}
    started = []
    with (folder / "log").open("w") as log:

        def start(*command):
            started.append(subprocess.Popen(command, env=os.environ | own, stdout=log, stderr=log))

        def idle():
            return (
                "idle"
                in subprocess.run(
                    ["sinfo", "-h", "-o%T"], env=os.environ | own, capture_output=True, text=True
                ).stdout
            )

        try:
            files = (f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed"))
            start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
            until((folder / "munge.socket").exists)
            # The daemons listen where their host's name points, so give them a name for loopback.
            for daemon in ("slurmctld", "slurmd"):
                start("unshare", "--uts", "sh", "-c", f"hostname localhost && exec {daemon} -D")
            until(idle, explain=(folder / "log").read_text)
            yield own
        finally:
            for process in reversed(started):
                process.kill()
                process.wait()
    shutil.rmtree(folder)
