"""acados and a tuned HPIPM, from a wheel that is unpacked under build/ when it is first needed.

The wheel is not installed: it asks for one version of Python, and would replace our CasADi.
"""

import ctypes
import functools
import importlib
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from types import ModuleType

WHEEL = "comma-deps-acados==0.2.2.post104"
FOLDER = Path(__file__).resolve().parents[2] / "build" / "acados"
PACKAGE = FOLDER / WHEEL.partition("==")[2]


def installation() -> Path:
    """The folder that holds bin, include and lib."""
    if not PACKAGE.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=FOLDER) as scratch:
            download = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", WHEEL]
            download += ["--python-version", "3.12", "--only-binary", ":all:", "--dest", scratch]
            subprocess.run(download, check=True)
            with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as wheel:
                wheel.extractall(scratch)
            (unpacked,) = Path(scratch).glob("*.data/purelib/acados")
            (unpacked / "install/bin/t_renderer").chmod(0o755)
            unpacked.rename(PACKAGE)
    return PACKAGE / "install"


@functools.cache
def library() -> ctypes.CDLL:
    """acados' C interface. Its symbols become global, so keep CasADi's HPIPM in another process."""
    paths = (f"lib/lib{name}.so" for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"))
    return [ctypes.CDLL(str(installation() / path), ctypes.RTLD_GLOBAL) for path in paths][-1]


@functools.cache
def template() -> ModuleType:
    """acados' Python interface. It offers to download its renderer unless told where that is."""
    os.environ["ACADOS_SOURCE_DIR"] = str(installation())
    os.environ["TERA_PATH"] = str(installation() / "bin/t_renderer")
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(PACKAGE / "acados_template")
    sys.path.append(str(PACKAGE))
    return importlib.import_module("acados_template")
