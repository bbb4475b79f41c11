"""Threads, worker processes, mounts, logs and systemd: what the services need from the machine."""
