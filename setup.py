"""What pyproject.toml cannot say: two package roots, and C modules that may fail to build."""

from pathlib import Path

from setuptools import Extension, find_packages, setup

NATIVE = {
    "sqcodecs.native": Path("codecs/sqcodecs/native"),
    "squashfs_py.mount": Path("squashfs_py/mount"),
    "squashfs_py.offline.extract": Path("squashfs_py/offline/extract"),
}

setup(
    packages=find_packages(include=["squashfs_py*"]) + find_packages("codecs"),
    package_dir={"sqcodecs": "codecs/sqcodecs", "squashfs_py": "squashfs_py"},
    ext_modules=[
        Extension(
            f"{package}.{source.stem}",
            [str(source)],
            depends=[str(header) for header in sorted(folder.glob("*.h"))],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-O3", "-g0"],
            py_limited_api=True,
            optional=True,  # without a compiler the Python versions run
        )
        for package, folder in NATIVE.items()
        for source in sorted(folder.glob("_*.c"))
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
