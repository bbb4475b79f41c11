"""The guest's disk: a bare Debian around the host's /usr, with ingestd in /opt and a clone in /root."""

import shlex
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

from boot import manual

_FOLDERS = """
    .usr/changes/lib/modules .usr/work dev etc/sysctl.d mnt proc results root/ingestd run srv sys tmp usr
    var/cache var/lib var/log var/tmp
"""
_FROM_THE_HOST = {
    "etc/passwd": "/usr/share/base-passwd/passwd.master",
    "etc/group": "/usr/share/base-passwd/group.master",
    "etc/nsswitch.conf": "/usr/share/libc-bin/nsswitch.conf",
    "etc/os-release": "/usr/lib/os-release",
    "etc/pam.d/runuser": "/etc/pam.d/runuser",
    "etc/security/limits.conf": "/etc/security/limits.conf",
    **{
        f"etc/{name}": f"/etc/{name}"
        for name in ("ld.so.cache", "login.defs", "netconfig", "protocols", "services")
    },
}
_WRITTEN = {
    "etc/hostname": "server\n",
    "etc/hosts": "127.0.0.1 localhost server\n127.0.0.2 lsm880-pc\n127.0.0.3 nas\n",
    "etc/fstab": "",
    "etc/machine-id": f"{uuid.uuid4().hex}\n",
    "etc/systemd/system/trial.service": """\
[Unit]
SuccessAction=poweroff-immediate
FailureAction=poweroff-immediate

[Service]
Type=exec
User=root
WorkingDirectory=/root/ingestd
ExecStart=/opt/ingestd/bin/python -u -m boot.trial
StandardOutput=append:/results/report.log
""",
}


def call(*command):
    done = subprocess.run(command, cwd=manual.TOP, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"FAILED: {shlex.join(map(str, command))}\n{done.stdout}{done.stderr}")


def _install(tree):
    """The page's two commands that need the network, with /opt moved."""
    opt = tree / "opt/ingestd"
    for command in manual.commands("Install"):
        if command.startswith(("python3 -m venv", "/opt/ingestd/bin/pip")):
            words = [word.replace("/opt/ingestd", str(opt)) for word in shlex.split(command, comments=True)]
            call(sys.executable if words[0] == "python3" else words[0], *words[1:])
    script = opt / "bin/ingestd"
    script.write_text(script.read_text().replace(str(tree), ""))


def make(image, tree):
    for folder in _FOLDERS.split():
        (tree / folder).mkdir(parents=True)
    (tree / "root").chmod(0o700)
    for folder in ("tmp", "var/tmp"):
        (tree / folder).chmod(0o1777)

    links = {name: f"usr/{name}" for name in ("bin", "lib", "lib64", "sbin")}
    links |= {"var/run": "/run", "etc/mtab": "/proc/self/mounts"}
    links |= {f".usr/changes/lib/modules/{one.name}": one for one in Path("/usr/lib/uml/modules").iterdir()}
    for name, target in links.items():
        (tree / name).symlink_to(target)

    files = _WRITTEN | {name: Path(source).read_bytes() for name, source in _FROM_THE_HOST.items()}
    for name, content in files.items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_bytes(content.encode() if isinstance(content, str) else content)
    shutil.copytree("/etc/alternatives", tree / "etc/alternatives", symlinks=True)

    for folder in ("boot", "deploy", "docs"):
        shutil.copytree(manual.TOP / folder, tree / "root/ingestd" / folder)
    shutil.copy(manual.TOP / "config.example.toml", tree / "root/ingestd")
    _install(tree)
    call("/usr/sbin/mkfs.ext4", "-q", "-O", "^has_journal", "-d", tree, image, "3G")
    shutil.rmtree(tree)
