"""What a process may use: less than the machine, in a batch job or under ulimit."""

import subprocess
import sys

import pytest

from tvpdist.memory import cgroup_limits

JOB = "system.slice/slurmstepd.scope/job_7"


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            f"0::/{JOB}/step_0/user/task_0",
            {f"{JOB}/memory.max": 4000, f"{JOB}/step_0/memory.max": "max", f"{JOB}1/memory.max": 1000},
        ),
        (f"0::/{JOB}", {f"{JOB}/memory.max": 5000, f"{JOB}/memory.high": 4000}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/uid_1/job_7/step_batch\n0::/init.scope",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/uid_1/job_7/memory.limit_in_bytes": 4000,
            },
        ),
        ("4:memory:/docker/0a1b", {"memory/memory.limit_in_bytes": 4000}),
        ("0::/", {"memory.max": 4000}),
    ],
    ids=["Slurm", "throttled", "Slurm, version 1", "container, version 1", "container"],
)
def test_the_tightest_cgroup_above_the_process_counts(tmp_path, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": groups}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(cgroup_limits(tmp_path)) == 4000


@pytest.mark.skipif(sys.platform != "linux", reason="other systems ignore or refuse these limits")
@pytest.mark.parametrize("flag", ["-m", "-v", "-d"])
def test_a_job_gets_what_ulimit_allows_less_the_interpreter(flag):
    code = "from tvpdist.memory import available_memory; print(available_memory())"
    command = ["bash", "-c", f'ulimit -S {flag} 1000000 && exec "$0" -c "$1"', sys.executable, code]
    assert 624e6 < int(subprocess.check_output(command)) <= 724e6
