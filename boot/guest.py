"""The guest as the test meets it: a shell, the catalogue, and the servers that stand for other machines."""

import json
import sqlite3
import subprocess
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

PC, NAS = Path("/srv/pc"), Path("/microscopy")  # their own disks, which ingestd sees only through the mounts
_PATIENCE_SECONDS = 240


def sh(command):
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", command],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=_PATIENCE_SECONDS,
    )
    assert done.returncode == 0, f"exit {done.returncode} from: {command}\n{done.stdout}{done.stderr}"
    return done.stdout


def same(found, wanted):
    assert found == wanted, f"wanted {wanted!r}, but found {found!r}"


def until(look, wanted, timeout=_PATIENCE_SECONDS):
    deadline = time.monotonic() + timeout
    while (found := look()) != wanted:
        assert time.monotonic() < deadline, f"wanted {wanted!r}, but after {timeout} s still found {found!r}"
        time.sleep(0.5)


def sql(query):
    with closing(sqlite3.connect("file:/var/lib/ingestd/catalogue.db?mode=ro", 60, uri=True)) as db:
        return db.execute(query).fetchall()


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def start_pc(username, password):
    PC.mkdir()
    write(
        "/etc/samba/smb.conf",
        f"""\
[global]
interfaces = 127.0.0.2/8
bind interfaces only = yes
smb ports = 445
load printers = no
[data]
path = {PC}
valid users = {username}
""",
    )
    sh("mkdir -p /var/lib/samba/private /var/cache/samba /var/log/samba /run/samba")
    sh(f"useradd {username}; printf '%s\\n' {password} {password} | smbpasswd -s -a {username}")
    sh("systemctl start smbd")


def start_nas():
    NAS.mkdir()
    write("/etc/exports", f"{NAS} 127.0.0.0/8(rw,no_subtree_check)\n")
    write("/etc/nfs.conf", "[nfsd]\nhost = nas\nvers3 = no\nthreads = 2\ngrace-time = 10\nlease-time = 10\n")
    write("/var/lib/nfs/etab", "")
    sh("mkdir /var/lib/nfs/v4recovery")
    sh("systemctl mask --no-reload rpcbind.socket rpc-statd nfs-idmapd rpc-statd-notify")
    sh("systemctl start nfs-server")


def start_postgresql():
    """What the package does as it is installed."""
    sh("useradd --system --user-group --create-home --home-dir /var/lib/postgresql postgres")
    sh("systemd-tmpfiles --create postgresql-common.conf")
    sh('pg_createcluster --start "$(ls /usr/lib/postgresql | tail -1)" main -- --no-sync')


def start_webhook(messages):
    """Returns its URL."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            messages.append(f"{body['title']}\n{body['message']}")
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"json://127.0.0.1:{server.server_port}/"
