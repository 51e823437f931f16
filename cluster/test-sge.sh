#!/usr/bin/env bash
# Runs a command beside a throw-away Grid Engine of one node, for tvpdist's tests.
#
#   cluster/test-sge.sh COMMAND...
#
# Needs Debian's gridengine-master and gridengine-exec, and root. Grid Engine listens on every interface, so
# it gets a network of its own that has only loopback. All of its processes end with the command.
set -euo pipefail

fail() {
    echo "test-sge.sh: $*" >&2
    exit 1
}

# retry SECONDS COMMAND...: succeeds as soon as the command does.
retry() {
    local deadline=$((SECONDS + $1))
    shift
    until "$@" &>/dev/null; do
        ((SECONDS < deadline)) || return 1
        sleep 0.2
    done
}

queue_is_open() { qselect -q main && ! qselect -q main -qs u; }

# with KEY=VALUE...: the settings on standard input, with these changed.
with() {
    local edits=()
    for setting; do
        edits+=(-e "s|^${setting%%=*}[[:space:]].*|${setting%%=*} ${setting#*=}|")
    done
    sed "${edits[@]}"
}

fill_spool() {
    local arch common=$SGE_ROOT/default/common
    arch=$("$shared/util/arch")
    mkdir -p "$common" "$SGE_ROOT"/{bin,lib,utilbin,spooldb,qmaster/job_scripts,execd}
    for folder in bin lib utilbin; do
        ln -s "$programs" "$SGE_ROOT/$folder/$arch"
    done
    ln -s "$shared/util" "$SGE_ROOT/util"
    echo localhost >"$common/act_qmaster"
    with admin_user=none binary_path="$SGE_ROOT/bin" spooling_params="$SGE_ROOT/spooldb" \
        qmaster_spool_dir="$SGE_ROOT/qmaster" <"$shared/default-bootstrap" >"$common/bootstrap"
    with execd_spool_dir="$SGE_ROOT/execd" mailer=/bin/true min_uid=0 min_gid=0 login_shells=none \
        load_report_time=00:00:05 <"$shared/default-configuration" >"$SGE_ROOT/global"
    spoolinit berkeleydb libspoolb "$SGE_ROOT/spooldb" init
    spooldefaults configuration "$SGE_ROOT/global"
    spooldefaults complexes "$shared/util/resources/centry"
    spooldefaults usersets "$shared/util/resources/usersets"
    spooldefaults managers root
}

start() {
    fill_spool
    sge_qmaster
    retry 60 qconf -sh
    qconf -as localhost
    qconf -ssconf | with schedule_interval=0:0:1 job_load_adjustments=NONE >"$SGE_ROOT/scheduler"
    qconf -Msconf "$SGE_ROOT/scheduler"
    sge_execd
    # The node claims more slots than it has cores, so that several jobs run side by side.
    qconf -sq | with qname=main hostlist=localhost slots=8 load_thresholds=NONE pe_list=NONE shell=/bin/bash \
        notify=00:05:00 >"$SGE_ROOT/queue"
    qconf -Aq "$SGE_ROOT/queue"
    retry 60 queue_is_open
}

programs=/usr/lib/gridengine
shared=/usr/share/gridengine
(($#)) || fail "usage: test-sge.sh COMMAND..."
[[ -x $programs/sge_qmaster && -x $programs/sge_execd ]] ||
    fail "install Grid Engine first: apt-get install gridengine-master gridengine-exec"
if [[ ${TVPDIST_TEST_SGE:-} != 1 ]]; then
    TVPDIST_TEST_SGE=1 exec unshare --net --uts --pid --fork --kill-child --mount-proc "$0" "$@"
fi
((BASHPID == 1)) || fail "TVPDIST_TEST_SGE is for this script to set"

SGE_ROOT=$(mktemp -d /tmp/sge-XXXXXX)
trap 'rm -rf "$SGE_ROOT"' EXIT
export SGE_ROOT SGE_CELL=default SGE_QMASTER_PORT=6444 SGE_EXECD_PORT=6445 PATH=$programs:$PATH:/usr/sbin
ip link set lo up
hostname localhost
set +e
(
    set -e
    start
) &>"$SGE_ROOT/start.log"
if (($?)); then
    tail "$SGE_ROOT"/start.log "$SGE_ROOT"/qmaster/messages "$SGE_ROOT"/execd/*/messages >&2
    fail "Grid Engine did not come up"
fi
"$@"
