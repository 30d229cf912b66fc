"""The `gpusa` command."""

from collections.abc import Sequence

from gpusa.cli import capacity, fit, plan, profile, replay, selftest, simulate, tune
from gpusa.cli.shell import Parser, run


def main(arguments: Sequence[str] | None = None) -> int:
    parser = Parser(prog="gpusa", description="SLO-aware ordering and batching of LLM requests.")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for module in (plan, simulate, fit, capacity, profile, replay, tune, selftest):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return run(parser, arguments)
