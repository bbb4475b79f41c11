"""One day of a server, as root in the guest. Each step builds on those before, so a failure ends it."""

import json
import os
import shutil
import sys
import time
import traceback
from datetime import timedelta
from pathlib import Path

from boot import guest, manual
from boot.guest import NAS, PC, same, sh, sql, until
from ingestd.config import Watch
from ingestd.samples.lsm import Lsm
from ingestd.samples.pictures import noise

CONFIG, RESULTS = Path("/etc/ingestd/config.toml"), Path("/results")
# With offline_seconds = 0, nothing but `sleeps` keeps the PC's absence quiet. No rescan can bring the news.
SETTINGS = """\
[catalogue]
url = "sqlite:////var/lib/ingestd/catalogue.db"
[watch]
grace_seconds = 5
rescan_seconds = 86400
workers = 1
[[roots]]
path = "/mnt/lsm880"
sleeps = true
[[roots]]
path = "/mnt/nas"
storage = true
[convert]
output = "/data/ome-zarr"
[scrub]
after_seconds = 1
[alerts]
offline_seconds = 0
urls = ["{url}"]
"""
# The guest has no network, so the host has seen to the first three. The last never ends.
NOT_TYPED = ("apt-get ", "python3 -m venv ", "/opt/ingestd/bin/pip ", "journalctl -u ingestd -f")
NEWS_SECONDS = Watch().settle_seconds + 20
DISKS = {"lsm880": PC, "nas": NAS}

steps, remarks, messages, expected = [], [], [], {}


def step(function):
    steps.append(function)
    return function


def type_in(commands):
    for command in commands:
        if not command.startswith(NOT_TYPED):
            sh(command)


def acquire(name, state="ok"):
    """`name` begins with its root's."""
    root, _, path = name.partition("/")
    file, seed = DISKS[root] / path, len(expected) + 1
    file.parent.mkdir(parents=True, exist_ok=True)
    Lsm(noise((1, 2, 3, 64, 64), "uint8", seed), started=Lsm.started + timedelta(hours=seed)).write(file)
    if state == "broken":
        os.truncate(file, file.stat().st_size // 2)
    expected[name] = state


def seconds_to_verdicts(names):
    """Acquires them, and times each."""
    began, took = time.monotonic(), {}
    for name in names:
        acquire(name)

    def look():
        found = states()
        for name in names:
            if found.get(name) == "ok":
                took.setdefault(name, time.monotonic() - began)
        return found

    until(look, expected)
    return [took[name] for name in names]


def states():
    return dict(
        sql("SELECT r.name || '/' || e.path, e.state FROM experiments e JOIN roots r ON r.id = root_id")
    )


def roots():
    return dict(sql("SELECT name, state FROM roots"))


def only_the_cut_file_has_alerted():
    query = "SELECT kind, path FROM alerts LEFT JOIN experiments e ON e.id = experiment_id"
    same(sql(query), [("broken", "cut.lsm")])
    same(len(messages), 1)


def unit(name, of="ingestd"):
    return sh(f"systemctl show --value --property {name} {of}").strip()


def journal():
    """The daemon's own lines, each with the journal's priority."""
    entries = map(json.loads, sh("journalctl --unit ingestd --all --output json").splitlines())
    return [
        json.loads(entry["MESSAGE"]) | {"priority": int(entry["PRIORITY"])}
        for entry in entries
        if entry["MESSAGE"].startswith("{")
    ]


def edit_config(old, new):
    assert old in CONFIG.read_text()
    CONFIG.write_text(CONFIG.read_text().replace(old, new))


@step
def it_installs_as_the_page_says():
    same(os.listdir("/sys/class/net"), ["lo"])
    type_in(manual.commands("Install"))


@step
def the_shares_mount_as_the_page_says():
    fstab, credentials = manual.blocks("Mount the acquisition PCs")
    guest.start_nas()
    guest.start_pc(**dict(line.split("=") for line in credentials.splitlines()))
    acquire("lsm880/anna/monday/whole.lsm")
    acquire("lsm880/cut.lsm", "broken")
    acquire("lsm880/mirrored.lsm")
    shutil.copy2(PC / "mirrored.lsm", NAS)
    expected["nas/mirrored.lsm"] = "ok"
    guest.write("/etc/fstab", fstab)
    guest.write("/etc/ingestd/lsm880.cred", credentials)
    type_in(manual.commands("Mount the acquisition PCs"))
    same(sh("findmnt --noheadings --output FSTYPE /mnt/lsm880").split(), ["autofs", "cifs"])
    same(sh("findmnt --noheadings --output FSTYPE /mnt/nas").split(), ["nfs4"])


@step
def the_unit_starts_as_the_page_says():
    CONFIG.write_text(SETTINGS.format(url=guest.start_webhook(messages)))
    for command in manual.commands("Configure and start"):
        if command.startswith("systemctl enable"):
            same(len(messages), 1)  # of `alerts test`
            messages.clear()
            sh("systemctl stop mnt-lsm880.mount")  # as after a boot: the daemon sets off the automount
        type_in([command])
    status = Path(f"/proc/{unit('MainPID')}/status").read_text()
    assert "Seccomp:\t2" in status, f"this kernel does not apply the unit's filter\n{status}"


@step
def whole_and_cut_files_get_their_verdicts():
    until(states, expected)
    until(lambda: ["cut.lsm" in message for message in messages], [True])
    only_the_cut_file_has_alerted()


@step
def the_unit_lets_it_convert():
    until(lambda: sql("SELECT DISTINCT state FROM jobs WHERE state != 'cancelled'"), [("done",)])
    assert list(Path("/data/ome-zarr").glob("**/whole*.ome.zarr/zarr.json")), sh("find /data")


@step
def news_comes_within_settle_and_20_s():
    places = {"SMB": "lsm880", "in a busy folder": "lsm880/anna/monday", "NFS": "nas"}
    took = seconds_to_verdicts([f"{folder}/new.lsm" for folder in places.values()])
    figures = ", ".join(f"{place} {seconds:.1f} s" for place, seconds in zip(places, took, strict=True))
    remarks.append(f"from the last byte to the verdict: {figures}")
    assert max(took) <= NEWS_SECONDS, figures


@step
def the_pc_goes_off():
    sh("systemctl stop smbd")
    until(roots, {"lsm880": "offline", "nas": "online"})
    same(states(), expected)


@step
def the_pc_comes_back_with_nothing_missing_and_no_alert():
    acquire(f"lsm880/morning-{len(expected)}.lsm")
    sh("systemctl start smbd")
    until(roots, {"lsm880": "online", "nas": "online"})
    until(states, expected)
    same(sql("SELECT * FROM history WHERE kind = 'missing'"), [])
    only_the_cut_file_has_alerted()


@step
def it_starts_while_the_pc_is_off_and_not_mounted():
    same(unit("NRestarts"), "0")
    sh("systemctl stop ingestd; systemctl stop mnt-lsm880.mount; systemctl stop smbd")
    sh("systemctl start ingestd")
    until(roots, {"lsm880": "offline", "nas": "online"})
    # Left to itself, systemd gives an automount up for good after five quick failures.
    sh("for _ in $(seq 12); do ls /mnt/lsm880 || true; done")
    same(unit("Result", of="mnt-lsm880.automount"), "success")


@step
def the_automount_brings_the_pc_back():
    the_pc_comes_back_with_nothing_missing_and_no_alert()


@step
def a_failed_reload_shows_in_systemctl_status():
    edit_config("rescan_seconds = 86400", "rescan_secnods = 5")
    sh("systemctl reload ingestd")
    until(lambda: "rescan_secnods" in unit("StatusText"), True)
    status = sh("systemctl status --full --lines 0 ingestd")
    assert "active (running)" in status and 'Status: "not reloaded' in status, status


@step
def a_good_reload_clears_it():
    edit_config("rescan_secnods", "rescan_seconds")  # short from now on, as a wipe waits for a rescan
    sh("systemctl reload ingestd")
    until(lambda: unit("StatusText"), "")


@step
def the_mirrored_file_is_safe_to_delete():
    until(lambda: sql("SELECT path FROM safe_to_delete"), [("mirrored.lsm",)])
    listed = json.loads(sh("runuser -u ingestd -- ingestd safe-to-delete --verify --json"))
    same(
        [(row["root"], row["path"], row["copy_root"]) for row in listed], [("lsm880", "mirrored.lsm", "nas")]
    )


@step
def wiping_it_alerts_nobody():
    (PC / "mirrored.lsm").unlink()
    expected["lsm880/mirrored.lsm"] = "missing"
    until(states, expected)
    only_the_cut_file_has_alerted()


def copied(path):
    there = NAS / "lsm880" / path
    return there.exists() and there.read_bytes() == (PC / path).read_bytes()


def is_read_only(folder, to):
    options = sh(f"findmnt --task {unit('MainPID', of=to)} --noheadings --output VFS-OPTIONS {folder}")
    return options.split()[-1].startswith("ro,")


@step
def it_copies_from_smb_to_nfs_as_the_page_says():
    shutil.chown(NAS, "ingestd")
    guest.write(PC / "anna/notes.txt", "notes")
    (PC / "anna/empty").mkdir()
    edit_config("[watch]\n", "[watch]\nsettle_seconds = 2\n")
    for command in manual.commands("Turn on the copier"):
        if command.startswith("# In config.toml"):
            edit_config("sleeps = true\n", f"sleeps = true\n{command.partition(': ')[2]}\n")
        if command.startswith("systemctl enable"):
            same(sh(f"diff --recursive {PC} {NAS}/lsm880"), "")
        type_in([command])
    expected.update({f"nas/{name}": state for name, state in expected.items() if (NAS / name).exists()})
    until(states, expected)


@step
def the_copiers_unit_follows_and_may_write_to_storage_alone():
    acquire("lsm880/ben/followed.lsm")
    expected["nas/lsm880/ben/followed.lsm"] = "ok"
    until(lambda: copied("ben/followed.lsm"), True)
    until(states, expected)
    same([is_read_only(folder, "ingestd-copier") for folder in ("/mnt/lsm880", "/mnt/nas")], [True, False])
    sh("systemctl restart ingestd")
    same(is_read_only("/mnt/nas", "ingestd"), True)


@step
def the_copied_folders_are_safe_to_delete():
    command = "runuser -u ingestd -- ingestd safe-to-delete --print0 /mnt/lsm880 || true"
    until(lambda: {"/mnt/lsm880/anna", "/mnt/lsm880/ben"} <= set(sh(command).split("\0")), True)
    sh("systemctl disable --now ingestd-copier")
    same((unit("Result", of="ingestd-copier"), unit("NRestarts", of="ingestd-copier")), ("success", "0"))
    same(sh(f"find {NAS} -name '.ingestd-*'"), "")
    only_the_cut_file_has_alerted()


@step
def log_levels_are_priorities_in_the_journal():
    lines = journal()
    same({line["priority"] for line in lines if line["event"] == "experiment broken"}, {4})
    same({(line["level"], line["priority"]) for line in lines}, {("info", 6), ("warning", 4), ("error", 3)})


@step
def it_backs_up_and_restarts_as_the_page_says():
    same(unit("NRestarts"), "0")
    type_in(command for command in manual.commands("Back up") if "pg_dump" not in command)
    saved = sh("sqlite3 /var/backups/ingestd/catalogue.db 'SELECT count(*) FROM experiments'")
    same(int(saved), len(expected))
    type_in(manual.commands("Upgrade"))
    same(states(), expected)
    only_the_cut_file_has_alerted()


@step
def it_runs_on_postgresql_as_the_page_says():
    guest.start_postgresql()
    first = "SELECT sha256 FROM checksums WHERE id = 1"
    ((checksum,),), ((history,),) = sql(first), sql("SELECT count(*) FROM history")
    for command in manual.commands("PostgreSQL"):
        if command.startswith("# In config.toml: "):
            edit_config('url = "sqlite:////var/lib/ingestd/catalogue.db"', command.partition(": ")[2])
        type_in([command])
    query = "SET ROLE ingestd_reader; SELECT state FROM overview WHERE path = 'cut.lsm'"
    until(lambda: sh(f'runuser -u postgres -- psql -qAt ingestd -c "{query}"').strip(), "broken")
    same(sh(f'runuser -u postgres -- psql -qAt ingestd -c "{first}"').strip(), checksum)
    assert int(sh("runuser -u postgres -- psql -qAt ingestd -c 'SELECT count(*) FROM history'")) >= history
    type_in(command for command in manual.commands("Back up") if "sqlite3" not in command)
    assert "TABLE DATA public experiments" in sh("pg_restore --list /var/backups/ingestd/catalogue.dump")


@step
def a_database_that_is_down_holds_up_no_start_and_no_watchdog():
    cluster = 'pg_ctlcluster "$(ls /etc/postgresql)" main'
    sh(f"systemctl stop ingestd; {cluster} stop; systemctl start ingestd")
    assert unit("StatusText").startswith("waiting for the catalogue"), unit("StatusText")
    sh("systemctl reload ingestd")
    for _ in range(3):
        fed = unit("WatchdogTimestampMonotonic")
        until(lambda fed=fed: unit("WatchdogTimestampMonotonic") != fed, True)
    sh(f"{cluster} start")
    until(lambda: (unit("StatusText"), unit("SubState")), ("", "running"))


@step
def it_stops_cleanly():
    sh("systemctl stop ingestd")
    same((unit("Result"), unit("NRestarts")), ("success", "0"))
    same(sh("journalctl --unit ingestd | grep -E 'Traceback|Failed with result' || true"), "")


def main():
    if Path("/etc/hostname").read_text() != "server\n" or not RESULTS.is_mount():
        sys.exit("This runs only in the guest; use make boot.")
    failure = ""
    for function in steps:
        name, began = function.__name__.replace("_", " "), time.monotonic()
        print(f"  {name:<60}", end="")
        try:
            function()
            print(f"ok {time.monotonic() - began:4.0f} s")
        except Exception as error:
            print(f"FAILED\n{traceback.format_exc()}")
            failure = f"{name}: {error}"
        while remarks:
            print(f"    {remarks.pop(0)}")
        if failure:
            break
    (RESULTS / "failures").write_text(failure)
    sh(f"journalctl --output short-monotonic >{RESULTS}/journal.log")


main()
