"""Run the code on a page of the manual, as its reader would.

`python` and `bash` blocks run. `console` blocks are for what needs other machines or files, or
would start the tests again. A `text` block straight after one that runs shows its output.
`python tests/manual.py PAGE...` writes that output, and the page's own pictures, anew.
"""

import contextlib
import io
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

from typer.testing import CliRunner

from jaxalloc.scripts._main import app

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(
    r"^```(?P<language>python|bash)\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<shown>(?:(?!```).*\n)*)```\n)?",
    re.M,
)
LOOP = re.compile(r"^for \w+ in (?P<turns>.*); do\n(?P<body>(?:  .*\n)+)done\n", re.M)


def run_blocks(text):
    """Yield each block with what it printed. Files go to the working directory."""
    scope = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if block["language"] == "python":
                exec(block["code"], scope)
            else:
                run_shell(block["code"])
        lines = printed.getvalue().strip("\n").splitlines()
        yield block, "".join(f"{line.rstrip()}\n" for line in lines)


def run_shell(code):
    """jaxalloc and the examples run in this process, which saves importing JAX for each line."""
    code = LOOP.sub(lambda loop: loop["body"] * len(loop["turns"].split()), code)
    for line in code.replace("\\\n", " ").splitlines():
        command, _, redirected = line.partition(" > ")
        program, *arguments = shlex.split(command, comments=True)
        if program == "jaxalloc":
            result = CliRunner().invoke(app, arguments)
            assert result.exit_code == 0, result.output
            print(result.stderr if redirected else result.output, end="")
        elif program == "python":
            with mock.patch.multiple(sys, argv=arguments, path=[str(ROOT / "examples"), *sys.path]):
                runpy.run_path(str(ROOT / "examples" / arguments[0]), run_name="__main__")
        else:
            done = subprocess.run(line, shell=True, check=True, stdout=subprocess.PIPE, text=True)
            print(done.stdout, end="")


def renew(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in reversed(list(run_blocks(text))):
            if block["shown"] is not None:
                text = text[: block.start("shown")] + printed + text[block.end("shown") :]
        for picture in Path().glob("*.png"):
            if f"](images/{picture})" in text:
                shutil.copy(picture, page.parent / "images")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        renew(Path(name).resolve())
