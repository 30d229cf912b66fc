from gpusa.cli import program

raise SystemExit(program())
