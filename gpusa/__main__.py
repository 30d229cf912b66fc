import sys
from pathlib import Path

from gpusa.cli import program

if __name__ == "__main__":
    # A checkout that is not installed has the kernels in a folder beside this package.
    if (kernels := Path(__file__).parents[1] / "kernels").joinpath("gpusa_kernels").is_dir():
        sys.path.insert(0, str(kernels))
    raise SystemExit(program())
