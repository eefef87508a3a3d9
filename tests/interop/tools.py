"""Tools from PyPI and conda-forge, each set at pinned versions in an environment of its own under target/."""

import importlib.util
import shutil
import sys
from pathlib import Path

from harness import run
from servers import CHECKOUT


def python_tools(name: str, *pins: str) -> Path:
    """The folder of programs of an environment that has `pins`. It is made anew when they change."""
    home = CHECKOUT / "target" / name
    installed, wanted = home / "installed", "\n".join([sys.version, *pins])
    if not installed.exists() or installed.read_text() != wanted:
        if importlib.util.find_spec("ensurepip") is None:
            run(CHECKOUT / "bench/install-missing", "python3-venv", seconds=600)
        run(sys.executable, "-m", "venv", "--clear", home)
        run(home / "bin/pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile", *pins, seconds=900)
        installed.write_text(wanted)
    return home / "bin"


def conda_tools(name: str, *pins: str) -> Path:
    """The same for programs that Debian lacks."""
    home = CHECKOUT / "target" / name
    installed, wanted = home / "installed", "\n".join(pins)
    if not installed.exists() or installed.read_text() != wanted:
        if shutil.which("micromamba") is None:
            raise FileNotFoundError(f"micromamba is needed to install {' and '.join(pins)} from conda-forge")
        shutil.rmtree(home, ignore_errors=True)
        channel = ("--override-channels", "--channel", "conda-forge")
        run("micromamba", "create", "--quiet", "--yes", "--prefix", home, *channel, *pins, seconds=900)
        installed.write_text(wanted)
    return home / "bin"
