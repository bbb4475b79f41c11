"""Whole folders as plain values."""

import hashlib
import os


def tree(folder):
    """By path: a file's bytes and mtime, a link's text, or None for a folder."""

    def described(path):
        if path.is_symlink():
            return os.readlink(path)
        return None if path.is_dir() else (path.read_bytes(), path.stat().st_mtime_ns)

    return {str(path.relative_to(folder)): described(path) for path in folder.rglob("*")}


def checksums(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and not path.is_symlink())
    return {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def manifest(folder, file):
    """As `sha256sum` writes it."""
    file.write_text("".join(f"{sha256}  ./{path}\n" for path, sha256 in checksums(folder).items()))
    return file


def put(path, text="notes"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path
