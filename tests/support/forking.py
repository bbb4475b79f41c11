"""Real processes that start in milliseconds: forks of a template that has done the imports.

The tests start some thousands, and importing would be half of all their time. The template forks twice, so
that each new process is adopted by the one that asked for it, and is its child in every respect.
"""

import atexit
import ctypes
import gc
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path

from ingestd.system import workers
from tests.support import quick

_NAME = b"template"  # as /proc shows it
_PR_SET_NAME, _PR_SET_CHILD_SUBREAPER = 15, 36
_IMPORTED = (
    *(f"ingestd.formats.{name}.reader" for name in ("lsm", "luxendo", "visor")),
    *("ingestd.formats.lsm.pixels", "ingestd.formats.sweep", "ingestd.convert.conversion"),
    *("ingestd.cli", "ingestd.daemon", "ingestd.watch.events", "ingestd.web.server"),
    *("alembic.command", "apprise", "psycopg", "sqlalchemy.dialects.sqlite", "zarr"),
    *("anyio._backends._asyncio", "numpy.ma", "sqlalchemy.dialects.postgresql", "ingestd.ingest.once"),
)
# A fork copies the page tables, and with these it takes half the time.
_HUGE_PAGES = {"PYTHONMALLOC": "malloc", "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}
_prctl = ctypes.CDLL(None).prctl
_turn = threading.Lock()
_template = None


class Forked:
    """What the tests and `Worker` need of `subprocess.Popen`."""

    def __init__(self, function, descriptor, *arguments, env=None):
        """Calls `function` with its own copy of `descriptor`, in this process's present circumstances."""
        umask = int(Path("/proc/self/status").read_text().split("Umask:")[1].split()[0], 8)
        request = function, arguments, os.environ | (env or {}), os.getcwd(), umask
        with _turn:
            socket.send_fds(_template, [pickle.dumps(request)], [descriptor])
            self.pid, self.returncode = int(_template.recv(20)), None

    def poll(self):
        if self.returncode is None and (ended := os.waitpid(self.pid, os.WNOHANG))[0]:
            self.returncode = os.waitstatus_to_exitcode(ended[1])
        return self.returncode

    def wait(self, timeout=90):
        deadline = time.monotonic() + timeout
        while self.poll() is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired(str(self.pid), timeout)
            time.sleep(0.003)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)


def start_template():
    """From now on this process's workers are forks too."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    code = f"import sys; sys.path[:] = {sys.path}; import {__name__} as own; own._serve({theirs.fileno()})"
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-c", code],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"} | _HUGE_PAGES,
        )
    atexit.register(process.wait)
    atexit.register(ours.close)
    _use(ours)


def is_ready():
    return _template is not None


def is_template(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/comm").read_bytes().strip() == _NAME
    return False


def _use(template):
    global _template
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    _template, workers._spawn = template, _spawn_worker


def _spawn_worker(nice, *_modules):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        process = Forked(workers.serve, theirs.fileno(), os.getpid(), nice, env={"NOTIFY_SOCKET": ""})
        return process, Connection(ours.detach())


def as_command(log, *arguments):
    """`ingestd ARGUMENTS`, with a template of its own for its workers."""
    from ingestd import cli

    for stream in (1, 2):
        os.dup2(log, stream)
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    if not os.fork():
        ours.close()
        _serve(theirs.detach())
        os._exit(0)
    theirs.close()
    _use(ours)
    sys.argv[1:] = arguments
    cli.main()


def _serve(descriptor):
    for module in _IMPORTED:
        import_module(module)
    quick.build_commands_once()
    sys.modules["apprise"].Apprise.instantiate("json://localhost")  # which loads all its plugins
    gc.freeze()  # or each fork's first collection would copy all its pages
    _prctl(_PR_SET_NAME, _NAME)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with socket.socket(fileno=descriptor) as asker, suppress(ConnectionError):  # the asker may be killed
        while (message := socket.recv_fds(asker, 1 << 20, 1))[0]:
            request, (given,), *_ = message
            told, tell = os.pipe()
            if not (go_between := os.fork()):
                asker.close()
                _fork_again(request, given, told, tell)
            os.waitpid(go_between, 0)
            asker.send(os.read(told, 20))
            for one in (given, told, tell):
                os.close(one)


def _fork_again(request, given, told, tell):
    go_between = os.getpid()
    if pid := os.fork():
        os.setpgid(pid, pid)
        os.write(tell, b"%d" % pid)
        os._exit(0)
    try:
        function, arguments, env, folder, umask = pickle.loads(request)
        os.close(told)
        os.close(tell)
        os.environ.clear()
        os.environ.update(env)
        time.tzset()
        os.chdir(folder)
        os.umask(umask)
        _prctl(_PR_SET_NAME, b"python")
        signal.signal(signal.SIGINT, signal.default_int_handler)
        while os.getppid() == go_between:
            time.sleep(0.001)
        function(given, *arguments)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)
