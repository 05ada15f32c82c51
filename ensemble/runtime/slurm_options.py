"""What `sbatch` is asked for by a script's lines, and by variables, which would win over them."""

import re
import shlex
from collections.abc import Mapping

_LONG = {
    "A": "account", "a": "array", "C": "constraint", "c": "cpus-per-task", "d": "dependency", "e": "error",
    "G": "gpus", "i": "input", "J": "job-name", "k": "no-kill", "M": "clusters", "m": "distribution",
    "O": "overcommit", "o": "output", "p": "partition", "q": "qos", "S": "core-spec", "t": "time",
}
#: SBATCH_JOB_NAME is --job-name, and so on, but for these. Options that exclude each other have one name.
_ALIKE = {
    "timelimit": "time", "cluster": "clusters", "no-requeue": "requeue", "req-switch": "switches",
    **dict.fromkeys(("mem-per-node", "mem-per-cpu", "mem-per-gpu"), "mem"),
}
#: Many jobs for one, a submission that waits for the job's end, and a log without its errors.
_NEVER = {"array-inx", "wait", "error"}


def _options(script: str) -> dict[str, str]:
    found = {}
    for line in re.findall(r"^#SBATCH\s(.*)", script, re.MULTILINE):
        try:
            words = shlex.split(line, comments=True)
        except ValueError:
            words = line.split()
        for word, following in zip(words, [*words[1:], ""], strict=False):
            if word.startswith("--"):
                name, _, value = word[2:].partition("=")
            elif word.startswith("-"):
                name, value = _LONG.get(word[1:2], ""), word[2:]
            else:
                continue
            found[_ALIKE.get(name, name)] = value or following
    return found


def environment_for(script: str, environment: Mapping[str, str]) -> dict[str, str]:
    """Without the variables that would overrule the script. The others remain, as the site's defaults."""
    overruled = _options(script).keys() | _NEVER

    def is_kept(variable: str) -> bool:
        if variable.startswith("SLURM_MEM_PER_"):  # a driver's own allowance is not its workers'
            return False
        if not variable.startswith("SBATCH_") and variable != "SLURM_CLUSTERS":
            return True
        name = variable.partition("_")[2].lower().replace("_", "-")
        return _ALIKE.get(name, name) not in overruled

    return {variable: value for variable, value in environment.items() if is_kept(variable)}


def clusters_of(script: str, environment: Mapping[str, str]) -> str:
    """Those that the job may go to, with commas between them. None are named for a job that stays here."""
    named = _options(script).get("clusters")
    return named or environment.get("SBATCH_CLUSTERS") or environment.get("SLURM_CLUSTERS", "")
