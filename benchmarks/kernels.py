"""Each backend's speed here, and what the Triton kernels use on real targets."""

from gpusa.cli import main
from gpusa.cli.shell import print_table
from gpusa.search import backends

if __name__ == "__main__":
    status = main(["selftest"])
    if backends.has_triton():
        from gpusa_kernels.triton.targets import TARGETS, compile_all

        print("registers / bytes spilled / instructions in the main loop")
        print_table(
            ["kernel[width]", *TARGETS],
            (
                [usages[0].kernel, *(" / ".join(map(str, usage[2:])) for usage in usages)]
                for usages in zip(*map(compile_all, TARGETS), strict=True)
            ),
        )
    raise SystemExit(status)
