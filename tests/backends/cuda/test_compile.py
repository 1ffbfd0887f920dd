"""The real compilers, which need no device."""

import io
import re
import shutil
import subprocess

import pytest

from sbgpu.backends.cuda import launch
from sbgpu.errors import DeviceError
from tests.backends.cuda.tools import program, require

FILES = sorted(path.name for path in launch.kernel_folder().glob("*.cu"))


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
@pytest.mark.parametrize("file", FILES)
def test_nvrtc_compiles_without_spills(runner, file, architecture):
    import cupy

    version, options = cupy.cuda.nvrtc.getVersion(), cupy._core.core.assemble_cupy_compiler_options(())
    require(architecture < 120 or version >= (12, 8), "this NVRTC is too old for sm_120")
    # The public route asks the device for its architecture. Without --no-cache, ptxas may not run at all.
    options += ("-ftz=true", f"-arch=sm_{architecture}", "--device-as-default-execution-space")
    options += ("--ptxas-options=-v", *["--no-cache"] * (version >= (12, 9)))
    templates, log = launch.templates(file), io.StringIO()
    code = cupy.cuda.compiler._NVRTCProgram(
        launch.source(file), file, name_expressions=templates, method="cubin"
    )
    cubin, mangled = code.compile(options, log)
    names = [name for name, home in launch.instances().items() if home == file]
    compiled = re.findall(r"Compiling entry function '(\w+)'", log.getvalue())
    assert cubin and sorted(compiled) == sorted((mangled or {}).get(name, name) for name in names)
    assert set(re.findall(r"(\d+) bytes (?:spill|stack frame)", log.getvalue())) == {"0"}
    assert max(map(int, re.findall(r"Used (\d+) registers", log.getvalue()))) <= 80
    assert "warning" not in log.getvalue()


@pytest.mark.parametrize("file", FILES)
def test_nvcc_compiles_each_file_alone(file, tmp_path):
    command = [program("nvcc"), "-ptx", "-Werror=all-warnings", launch.kernel_folder() / file]
    done = subprocess.run([*command, "-o", tmp_path / "out.ptx"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "out.ptx").read_text().count(".entry") == list(launch.instances().values()).count(file)


def test_the_block_size_agrees():
    assert f"#define THREADS {launch.THREADS}\n" in launch.source("common.cuh")


def test_kernels_are_found_in_a_wheel(tmp_path, monkeypatch):
    folder = launch.kernel_folder()
    monkeypatch.setattr(launch, "__file__", str(tmp_path / "sbgpu/backends/cuda/launch.py"))
    (tmp_path / "kernels").mkdir()  # Another package may have this name.
    with pytest.raises(DeviceError, match="reinstall"):
        launch.kernel_folder()
    shutil.copytree(folder, tmp_path / "sbgpu/kernels")
    assert launch.kernel_folder() == tmp_path.resolve() / "sbgpu/kernels"
