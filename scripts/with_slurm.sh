#!/usr/bin/env bash
# Runs a command beside a private one-node Slurm cluster, and exits with its status.
#
#   scripts/with_slurm.sh .venv/bin/python -m pytest -m slurm tests/slurm
#
# Needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. The cluster has network and process
# namespaces of its own: it cannot reach a real cluster, and the kernel ends its processes when this script ends.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

fail() {
    echo "with_slurm.sh: $*" >&2
    exit 1
}

make_namespaces() {
    [ $# -gt 0 ] || fail "name the command to run."
    for tool in unshare setpriv ip munged mungekey slurmctld slurmd sbatch; do
        command -v "$tool" >/dev/null ||
            fail "$tool is missing. Install slurmctld, slurmd, slurm-client, munge and iproute2."
    done
    [ "$(id -u)" = 0 ] || fail "slurmd needs root. Run this with sudo."

    state=$(mktemp -d /tmp/copjm-slurm.XXXXXX) # not TMPDIR: a socket's path must be short
    trap 'rm -rf "$state"' EXIT
    setpriv --pdeathsig KILL unshare --net --pid --mount-proc --kill-child bash "$0" --inside "$state" "$@" &
    namespaces=$!
    trap 'kill -KILL "$namespaces" 2>/dev/null; wait "$namespaces" 2>/dev/null || true; exit 1' INT TERM HUP
    wait "$namespaces"
}

write_config() {
    cat >"$SLURM_CONF" <<CONFIG
ClusterName=copjm
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
MaxArraySize=21
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=main Nodes=node Default=YES
CONFIG
}

run_inside() {
    state=$1
    shift
    ip link set lo up
    ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, Slurm's name lookups fail
    unset "${!SLURM_@}" "${!SBATCH_@}"
    export SLURM_CONF=$state/slurm.conf
    write_config
    mkdir "$state/controller" "$state/node"
    chmod 755 "$state" # munged insists that everyone can reach its socket

    mungekey --create --keyfile="$state/munge.key"
    munged --foreground --key-file="$state/munge.key" --socket="$state/munge.socket" \
        --pid-file="$state/munged.pid" --seed-file="$state/munged.seed" >"$state/munged.log" 2>&1 &
    await test -S "$state/munge.socket"
    slurmctld -D >"$state/slurmctld.log" 2>&1 &
    slurmd -D -N node >"$state/slurmd.log" 2>&1 &
    await node_is_idle
    "$@"
}

node_is_idle() {
    [ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ]
}

await() {
    local deadline=$((SECONDS + 60))
    until "$@"; do
        if [ $SECONDS -ge $deadline ]; then
            tail -n 20 "$state"/*.log >&2
            fail "the cluster did not start."
        fi
        sleep 0.2
    done
}

if [ "${1-}" = --inside ]; then
    shift
    run_inside "$@"
else
    make_namespaces "$@"
fi
