"""Slurm's and PBS's commands at a site with banners and faults. Run as a script, this file is each of them."""

import json
import os
import re
import signal
import subprocess
import sys

COMMANDS = {"slurm": ("sbatch", "squeue", "scancel"), "pbs": ("qsub", "qstat", "qdel")}
ROLES = ("submit", "list", "cancel")
BANNER = "Welcome to Cluster3\n3\n2026.12.21\nYou have 3 jobs. The job submit limit may be reached; try again.\n"
FOREIGN = "3"  # a job of the same user, from another run
SILENCE = {
    "slurm": "{}: error: Socket timed out on send/recv operation",
    "pbs": "Connection refused\n{}: cannot connect to server head (errno=111)",
}
FULL = {
    "slurm": "sbatch: error: QOSMaxSubmitJobPerUserLimit\nsbatch: error: Batch job submission failed: "
    "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)",
    "pbs": "qsub: would exceed queue generic's per-user limit",
}


class MockQueue:
    """Jobs wait until `release` starts them, or start at once with `eager=True`."""

    def __init__(self, folder, kind):
        self.folder, self.kind = folder, kind
        folder.mkdir()
        for role, name in zip(ROLES, COMMANDS[kind], strict=True):
            (folder / name).write_text(
                f'#!/bin/sh\nexec flock -o "{folder}" "{sys.executable}" -IS "{__file__}" "{folder}" {role} "$@"\n'
            )
            (folder / name).chmod(0o755)
        foreign = {"name": "ensemble-worker", "comment": "ensemble-others", "file": "other.sh", "state": "queued"}
        state = {"kind": kind, "jobs": {FOREIGN: foreign}, "limit": 99, "eager": False}
        (folder / "state").write_text(json.dumps(state | {role: [] for role in ROLES}))

    def _call(self, role, *words):
        command = ["flock", "-o", self.folder, sys.executable, "-IS", __file__, self.folder, role, *words]
        subprocess.run(command, check=True)

    def set(self, **changes):
        """A list under a role scripts its next calls: "silent", "lost" (done, but silent), or any complaint."""
        self._call("set", json.dumps(changes))

    def release(self, job):
        self._call("release", job)

    def end(self, job):
        self._call("end", job)

    def jobs(self, *states):
        jobs = json.loads((self.folder / "state").read_text())["jobs"]
        assert jobs.pop(FOREIGN)["state"] == "queued", "a job that is not ours was cancelled"
        return [number for number, job in jobs.items() if not states or job["state"] in states]

    def environment_of(self, job):
        return json.loads((self.folder / "state").read_text())["jobs"][job]["environment"]

    def left(self):
        self._call("set", "{}")
        return self.jobs("queued", "running")


def _release(folder, number, job):
    with open(job["log"], "a") as log:
        script = f"{folder}/{number}.sh"
        options = {"cwd": job["cwd"], "stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        options |= {"env": job["environment"], "start_new_session": True}
        job["pid"] = subprocess.Popen(["bash", script], **options).pid
    job["state"] = "running"


def _runs(job):
    try:
        with open(f"/proc/{job['pid']}/stat") as file:
            return file.read().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def _end(job):
    if job["state"] == "running":
        os.killpg(job["pid"], signal.SIGTERM)
    job["state"] = "ended"


def _submit(folder, state, file):
    if sum(job["state"] != "ended" for job in state["jobs"].values()) > state["limit"]:
        return 1, "", FULL[state["kind"]]
    number = str(100 + len(state["jobs"]))
    with open(file) as source, open(f"{folder}/{number}.sh", "w") as copy:
        copy.write(script := source.read())
    options = dict(re.findall(r"^#\w+ (-[JNo]|--comment)[ =](.*)", script, re.MULTILINE))
    job = {"name": options.get("-J") or options["-N"], "comment": options.get("--comment"), "log": options["-o"]}
    job |= {"file": file, "cwd": os.getcwd(), "environment": dict(os.environ), "state": "queued"}
    if state["kind"] == "pbs":  # which starts a job at home, and passes the environment on only if asked
        job["cwd"] = folder
        if "\n#PBS -V\n" not in script:
            job["environment"] = {"PATH": os.defpath}
    state["jobs"][number] = job
    if state["eager"]:
        _release(folder, number, job)
    answer = f"Submitted batch job {number}" if state["kind"] == "slurm" else f"{number}.head-3.cluster.example"
    return 0, f"{answer}\nYour quota ends in 3 days\n", ""


def _list(state, words):
    jobs = {number: job for number, job in state["jobs"].items() if job["state"] != "ended"}
    if state["kind"] == "slurm":
        lines = []
        for number, job in jobs.items():
            cells = {"i": number, "T": "PENDING" if job["state"] == "queued" else "RUNNING", "P": "main"}
            cells |= {"r": "Priority", "k": job["comment"], "o": job["file"]}
            lines.append("|".join(cells[cell[1]] for cell in words[words.index("-o") + 1].split("|")))
        return 0, "\n".join(lines), ""
    asked = [word.split(".")[0] for word in words] or list(jobs)
    rows = [
        f"{n}.head-3.clus* {jobs[n]['name']} me 0 {jobs[n]['state'][0].upper()} main" for n in asked if n in jobs
    ]
    unknown = [f"qstat: Unknown Job Id {number}.head-3" for number in asked if number not in jobs]
    return 153 * bool(unknown), "\n".join(["Job id  Name  User  Time Use S Queue", *rows]), "\n".join(unknown)


def _cancel(state, words):
    jobs = [state["jobs"][word.split(".")[0]] for word in words]
    ended = any(job["state"] == "ended" for job in jobs)
    for job in jobs:
        _end(job)
    return (35, "", "qdel: Job has finished") if ended and state["kind"] == "pbs" else (0, "", "")


def _answer(folder, state, role, words):
    fault = state[role].pop(0) if state[role] else ""
    silence = SILENCE[state["kind"]].format(COMMANDS[state["kind"]][ROLES.index(role)])
    if fault not in ("", "lost"):
        return 1, "", silence if fault == "silent" else fault
    if role == "submit":
        answer = _submit(folder, state, *words)
    else:
        answer = _list(state, words) if role == "list" else _cancel(state, words)
    return (1, "", silence) if fault else answer


def main(folder, role, *words):
    with open(f"{folder}/state") as file:
        state = json.load(file)
    for job in state["jobs"].values():
        if job["state"] == "running" and not _runs(job):
            job["state"] = "ended"
    status = 0
    if role == "set":
        state |= json.loads(words[0])
    elif role == "release":
        _release(folder, words[0], state["jobs"][words[0]])
    elif role == "end":
        _end(state["jobs"][words[0]])
    else:
        status, output, errors = _answer(folder, state, role, words)
        print(BANNER + output)
        print(BANNER + errors, file=sys.stderr)
    with open(f"{folder}/draft", "w") as file:
        json.dump(state, file)
    os.replace(f"{folder}/draft", f"{folder}/state")
    return status


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
