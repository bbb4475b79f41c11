import os
import subprocess
from contextlib import ExitStack

import pytest

from tests.support.servers import need


@pytest.fixture
def disk(site):
    """The output is a small disk of its own. Call this to mount it again."""
    need(os.geteuid() == 0, "only root can mount a disk")
    site.output.mkdir()
    site.configure(convert={"output": site.output, "retry_seconds": 0.1, "max_attempts": 1})

    def mount(*options):
        subprocess.run(["mount", *options, site.output], check=True)

    with ExitStack() as mounted:
        mount("-t", "tmpfs", "-o", "size=400k", "output")
        mounted.callback(subprocess.run, ["umount", "--lazy", site.output], stderr=subprocess.DEVNULL)
        yield mount
