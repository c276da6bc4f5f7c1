"""What pyproject.toml cannot say: the optional compiled module, and the schemas copied into the package."""

import shutil
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_py import build_py


class BuildWithSchemas(build_py):
    def run(self) -> None:
        super().run()
        shutil.copytree("schemas/avro", Path(self.build_lib, "bridge", "schemas"), dirs_exist_ok=True)


extensions = cythonize([Extension("bridge.native._compiled", ["bridge/native/_compiled.pyx"])])
for extension in extensions:
    extension.optional = True  # With no compiler the install succeeds, and the Python path runs.

setup(ext_modules=extensions, cmdclass={"build_py": BuildWithSchemas})
