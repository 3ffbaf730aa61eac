"""Follow a walk-through as a reader would. `python -m tests.manual.walking` redraws its
pictures."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
PICTURES = ROOT / "docs/pictures"
WALKS = sorted(ROOT.glob("docs/walk-throughs/*.md"))
_BLOCK = re.compile(r"^```(console|python|text)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def _output(words, folder):
    start = [sys.executable] + ["-m", "daskrecon"] * (words[0] == "daskrecon")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    done = subprocess.run(
        start + words[1:], cwd=folder, env=environment, text=True, capture_output=True, check=False
    )
    assert done.returncode == ("check" in words and "findings   none" not in done.stdout), done
    return (done.stderr + done.stdout).splitlines()


def follow(page, folder):
    """For each step, the lines that the page shows and those that were printed."""
    printed = []
    for kind, text in _BLOCK.findall(page.read_text()):
        if kind == "python":
            printed = _output(["python", "-c", text], folder)
        elif kind == "text":
            yield text.splitlines(), printed
        else:
            for step in f"\n{text}".replace("\\\n", "").split("\n$ ")[1:]:
                command, *shown = step.splitlines()
                if (words := shlex.split(command))[0] == "cd":
                    folder /= words[1]
                else:
                    yield shown, _output(words, folder)


def pictures_of(page):
    return re.findall(r"pictures/([\w-]+\.png)", page.read_text())


if __name__ == "__main__":
    for walk in [page for page in WALKS if page.stem in sys.argv[1:] or not sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as place:
            for _, lines in follow(walk, Path(place)):
                print(*lines, sep="\n")
            for name in pictures_of(walk):
                shutil.copy(next(Path(place).rglob(name)), PICTURES)
