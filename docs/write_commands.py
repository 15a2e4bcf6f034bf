"""Write commands.md from the commands' own help: python docs/write_commands.py"""

from collections import defaultdict
from pathlib import Path

from pystanpfa.cli.app import build

PAGE = Path(__file__).with_name("commands.md")
OPENING = """\
<!-- Written by docs/write_commands.py. Edit the commands' help, and run that. -->

# Command line

`pystanpfa COMMAND --help` shows the same text, and `python -m pystanpfa` is the same program.
Results go to standard output; progress, notes and warnings go to standard error.

| Exit status | Meaning |
|---|---|
| 0 | Done. There may still be [warnings](warnings.md). |
| 2 | Bad input, a folder that cannot be written, or a full disk. One message says which. |
| 3 | Everything was written, but the fit did not converge. |
| 130 | Stopped by Ctrl-C. |

A flag that takes `NAMES` can be repeated. Its value is split at commas, unless the whole value is
a column's name. A flag that does not apply, such as `--strength` without `--prior shrinkage`, is
refused.

`--out` must name a new or empty folder. With `--overwrite`, an earlier result is replaced once the
new one exists, and files that pystanpfa did not write are left alone. The hidden subfolder
`.pystanpfa` lists the files that it did write, and holds the finished parts of a stopped run.
"""


def table(parameters):
    rows = ["| Argument or flag | Meaning |", "|---|---|"]
    for parameter in parameters:
        is_flag = parameter.param_type_name == "option"
        flags = ", ".join([parameter.opts[0], *parameter.secondary_opts])
        usage = " ".join(filter(None, [flags if is_flag else "", parameter.metavar]))
        required = " Required." if is_flag and parameter.required else ""
        text = (parameter.help or "").replace("<", "&lt;") + required
        rows.append("| " + " | ".join(c.replace("|", "\\|") for c in (f"`{usage}`", text)) + " |")
    return "\n".join(rows)


def panels(command):
    grouped = defaultdict(list)
    for parameter in command.params:
        grouped[parameter.rich_help_panel].append(parameter)
    return grouped


def page():
    commands = build().commands
    shared = {title: flags for title, flags in panels(commands["fit"]).items() if title}
    parts = [OPENING, "## Commands"]
    for name, command in commands.items():
        arguments = [p.metavar for p in command.params if p.param_type_name == "argument"]
        parts += [f"### {name}", f"`{' '.join(['pystanpfa', name, *arguments])} [FLAGS]`"]
        parts.append(command.help)
        own, groups = [], []
        for title, flags in panels(command).items():
            common = {(flag.opts[0], flag.help) for flag in shared.get(title, [])}
            mine = {(flag.opts[0], flag.help) for flag in flags}
            if len(mine & common) < max(len(common) / 2, 1):
                own += flags
                continue
            own += [flag for flag in flags if (flag.opts[0], flag.help) not in common]
            absent = sorted(
                {spelled for spelled, _ in common} - {p.opts[0] for p in command.params}
            )
            link = f"[{title}](#{title.lower().replace(' ', '-')})"
            groups.append(link + (f" (without `{'`, `'.join(absent)}`)" if absent else ""))
        parts.append(table(own))
        if groups:
            parts.append(f"Shared flags: {'; '.join(groups)}.")
    parts.append("## Shared flags")
    for title, flags in shared.items():
        parts += [f"### {title}", table(flags)]
    return "\n\n".join(part.strip() for part in parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
