"""Generates and compiles an acados solver, with acados_loop.c. The results are kept in build/."""

import contextlib
import copy
import ctypes
import hashlib
import io
import subprocess
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from peers import acados_wheel
from peers.acados_problems import Statement

MODEL_FLAGS = ("-O3", "-march=native", "-fno-math-errno")
_LOOP = Path(__file__).with_name("acados_loop.c")
_DESCRIPTION = Path("ocp.json")
_TEMPLATES = {
    "acados_solver.in.c": "acados_solver_model.c",
    "acados_solver.in.h": "acados_solver_model.h",
    "model.in.h": "model_model/model_model.h",
    "constraints.in.h": "model_constraints/model_constraints.h",
    "cost.in.h": "model_cost/model_cost.h",
}


class Structure(NamedTuple):
    """The options that acados writes into its generated code, under acados' names."""

    nlp_solver_type: str
    integrator_type: str
    qp_solver: str
    hessian_approx: str
    regularize_method: str


def build(statement: Statement, structure: Structure) -> ctypes.CDLL:
    acados_wheel.library()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        objects = [_compiled(source) for source in _generate(statement, structure)]
        library = _kept("solver.so", [_DESCRIPTION, _LOOP, *objects])
        if not library.exists():
            _render()
            include = acados_wheel.installation() / "include"
            headers = [".", include, include / "blasfeo/include", include / "hpipm/include"]
            flags = ["-O1", "-shared", *(f"-I{path}" for path in headers), "-DACADOS_WITH_QPOASES"]
            flags += [f"-DPLANT_WORK={statement.plant.sz_w()}"]
            _cc([*flags, "acados_solver_model.c", _LOOP, *objects], library)
    return ctypes.CDLL(str(library))


def _generate(statement: Statement, structure: Structure) -> list[Path]:
    """Writes the solver's description and the model's functions, and lists those that it calls."""
    ocp = copy.copy(statement.ocp)
    for part in ("dims", "cost", "constraints", "solver_options", "model"):
        setattr(ocp, part, copy.copy(getattr(ocp, part)))
    for name, value in structure._asdict().items():
        setattr(ocp.solver_options, name, value)
    ocp.code_export_directory, ocp.solver_options.Tsim = ".", 1.0
    generator = acados_wheel.template().acados_ocp_solver
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        generator.make_ocp_dims_consistent(ocp)
        generator.ocp_generate_external_functions(ocp, ocp.model)
        generator.ocp_formulation_json_dump(ocp, json_file=_DESCRIPTION)
    statement.plant.generate("plant.c")
    unused = "" if structure.hessian_approx == "EXACT" else "model_dyn_disc_phi_fun_jac_hess.c"
    return sorted(source for source in Path().rglob("*.c") if source.name != unused)


def _render() -> None:
    render = acados_wheel.template().utils.render_template
    for template, name in _TEMPLATES.items():
        path = Path(name).resolve()
        render(template, path.name, str(path.parent), str(_DESCRIPTION.resolve()))


def _compiled(source: Path) -> Path:
    kept = _kept(f"{source.stem}.o", [source])
    if not kept.exists():
        _cc([*MODEL_FLAGS, "-c", source], kept)
    return kept


def _kept(name: str, inputs: Iterable[Path]) -> Path:
    contents = b"".join(path.read_bytes() for path in inputs) + " ".join(MODEL_FLAGS).encode()
    return acados_wheel.PACKAGE / "compiled" / f"{hashlib.sha256(contents).hexdigest()[:16]}-{name}"


def _cc(arguments: list[Any], output: Path) -> None:
    output.parent.mkdir(exist_ok=True)
    unfinished = output.with_suffix(".part")
    subprocess.run(["cc", "-fPIC", *arguments, "-o", unfinished], check=True)
    unfinished.rename(output)
