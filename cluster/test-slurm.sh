#!/usr/bin/env bash
# A throw-away Slurm of one node, on loopback, for tvpdist's tests.
#
#   cluster/test-slurm.sh start DIR && export SLURM_CONF=DIR/slurm.conf
#   cluster/test-slurm.sh stop DIR
#
# Needs Debian's slurmctld, slurmd, slurm-client and munge. Everything it writes is in DIR.
set -euo pipefail

fail() {
    echo "test-slurm.sh: $*" >&2
    exit 1
}

# retry SECONDS COMMAND...: succeeds as soon as the command does.
retry() {
    local deadline=$((SECONDS + $1))
    shift
    until "$@"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.2
    done
}

node_is_idle() { [[ $(timeout 3 sinfo --noheader --partition=main --format=%T 2>/dev/null) == idle ]]; }
queued_jobs() { timeout 3 squeue --noheader --format=%i 2>/dev/null || true; }
queue_is_empty() { [[ -z $(queued_jobs) ]]; }

# Process ids are reused, so one counts only while its command line names this folder.
is_running() { [[ -s $state/$1.id ]] && grep -qsF -- "$state/" "/proc/$(<"$state/$1.id")/cmdline"; }
has_ended() { ! is_running "$1"; }

launch() {
    setsid "$@" </dev/null &>"$state/$1.log" &
    echo $! >"$state/$1.id"
}

write_configuration() {
    local node=$1 ports
    read -ra ports < <(python3 -c 'import socket
held = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in held))')
    cat >"$SLURM_CONF" <<END
# The tests submit to no cluster but one of this name.
ClusterName=tvpdist-test

# Loopback only, with a key of its own.
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmctldHost=$node(127.0.0.1)
SlurmctldPort=${ports[0]}
SlurmdPort=${ports[1]}
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthType=auth/munge
# A requeued job is held until its credential expires: two minutes, by default.
AuthInfo=socket=$state/munge.socket,cred_expire=5

StateSaveLocation=$state/controller
SlurmctldPidFile=$state/controller/pid
SlurmdSpoolDir=$state/node
SlurmdPidFile=$state/node/pid

# Nothing that needs cgroups, systemd or mail.
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MailProg=/bin/true

# The node claims more than it has, so that several jobs run side by side, and soon.
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=10
NodeName=$node NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=main Nodes=$node Default=YES DefMemPerCPU=1000
# Jobs sent here wait for ever.
PartitionName=closed Nodes=$node State=DOWN
END
}

start() {
    local node addresses
    node=$(hostname -s)
    addresses=$(getent ahostsv4 "$node" | cut -d' ' -f1) || fail "the host name $node does not resolve"
    if grep -qv '^127\.' <<<"$addresses"; then
        fail "Slurm would listen where $node resolves to, which is not loopback; map it to 127.0.0.1 in /etc/hosts"
    fi
    command -v munged slurmctld slurmd sbatch | wc -l | grep -qx 4 ||
        fail "install Slurm first: apt-get install slurmctld slurmd slurm-client munge"
    has_ended slurmctld || fail "already running in $state"

    mkdir -p "$state/controller" "$state/node"
    write_configuration "$node"
    install -m 600 <(head -c 256 /dev/urandom) "$state/munge.key"
    chmod 755 "$state"
    launch munged --foreground --origin=127.0.0.1 --socket="$state/munge.socket" \
        --key-file="$state/munge.key" --seed-file="$state/munge.seed" --pid-file="$state/munge.pid"
    if retry 10 test -S "$state/munge.socket"; then
        launch slurmctld -D -f "$SLURM_CONF"
        launch slurmd -D -f "$SLURM_CONF"
        retry 30 node_is_idle && return
    fi
    tail "$state"/*.log >&2
    stop
    fail "Slurm did not come up"
}

stop() {
    if is_running slurmctld; then
        queued_jobs | xargs --no-run-if-empty scancel || true
        retry 20 queue_is_empty || echo "test-slurm.sh: some jobs would not end" >&2
    fi
    for daemon in slurmd slurmctld munged; do
        if is_running $daemon; then
            kill "$(<"$state/$daemon.id")"
            retry 10 has_ended $daemon || kill -KILL "$(<"$state/$daemon.id")"
        fi
    done
}

[[ $# == 2 && $1 =~ ^(start|stop)$ ]] || fail "usage: test-slurm.sh start|stop DIR"
state=$(realpath -m -- "$2")
[[ $state =~ ^[[:alnum:]/._-]{2,80}$ ]] || fail "DIR must be a short path without spaces: it holds a socket"
export SLURM_CONF=$state/slurm.conf PATH=$PATH:/usr/sbin
"$1"
