"""The manual's table of options, from their declaration."""

from botorch_nested.options import OptimizerOptions, RunOptions, declared


def rows() -> list[dict]:
    """Return a row for each option, with its spelling in each front end."""
    table = []
    for name, option in declared(RunOptions, OptimizerOptions).items():
        toml = option.toml if isinstance(option.toml, str) else name
        flag = option.flag if isinstance(option.flag, str) else f"--{name}"
        where = " (`minimize` only)" * (name in declared(RunOptions))
        table.append(
            {
                "Python": f"`{name}`{where}",
                "TOML": toml and f"`{toml}`",
                "`suggest`": flag and f"`{flag.replace('_', '-')}`",
                "meaning": option.help,
            }
        )
    return table
