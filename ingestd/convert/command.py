"""A site's own converter. It gets a list of arguments, so no name ever meets a shell."""

from __future__ import annotations

import os
import re
import subprocess
import tempfile
from collections.abc import Mapping, Sequence

from ingestd.convert import ConvertError
from ingestd.system.workers import die_with_parent

LOG_BYTES = 16 << 10


def run(words: Sequence[str], values: Mapping[str, str], log: list[str]) -> None:
    # In one pass, so that a file named "{output}" stays a name.
    pattern = re.compile(r"\{(" + "|".join(values) + r")\}")
    arguments = [pattern.sub(lambda match: values[match[1]], word) for word in words]
    with tempfile.TemporaryFile() as output:
        try:
            code = subprocess.call(
                arguments, stdin=subprocess.DEVNULL, stdout=output, stderr=output, preexec_fn=die_with_parent
            )
        except OSError as error:
            raise ConvertError(f"{words[0]} cannot be run: {error.strerror}") from None
        output.seek(max(0, output.seek(0, os.SEEK_END) - LOG_BYTES))
        lines = output.read().decode(errors="replace").splitlines()
    log += lines
    if code:
        ending = f"exited with {code}" if code > 0 else f"was killed by signal {-code}"
        raise ConvertError(f"{words[0]} {ending}" + (f": {lines[-1][:300]}" if lines else ""))
    if not os.path.lexists(values["output"]):
        raise ConvertError(f"{words[0]} ended well, but wrote nothing at {{output}}", permanent=True)
