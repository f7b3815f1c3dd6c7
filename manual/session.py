"""Runs one page's examples in order, as a reader would in one Python session and one folder.

It is a script that needs nothing of this package, so that any installation can run it. It reads
`[language, text]` pairs as JSON, and writes what each printed to the file that it is given.
"""

import contextlib
import io
import json
import re
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any


def _show_warning(message: Any, category: type, *_: Any) -> None:
    if category.__name__ == "JaxppWarning":
        print(f"JaxppWarning: {message}")


def printed_by(language: str, text: str, names: dict[str, Any]) -> str:
    if language == "sh":
        return subprocess.run(
            ["sh", "-ec", text], stdout=subprocess.PIPE, check=True
        ).stdout.decode()
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(text, "<example>", "exec"), names)
        return output.getvalue()
    if named := re.match(r"# ([\w-]+\.\w+)\n", text):  # a file that the reader is to save
        Path(named[1]).write_text(text, encoding="utf-8")
    return ""


if __name__ == "__main__":
    warnings.showwarning = _show_warning
    names: dict[str, Any] = {"__name__": "__main__"}
    outputs = [printed_by(language, text, names) for language, text in json.load(sys.stdin)]
    Path(sys.argv[1]).write_text(json.dumps(outputs))
