#!/bin/bash
# Runs a command beside a real one-node Slurm that nothing outside can reach.
#
#     sudo deploy/private-slurm.sh COMMAND [ARGUMENT...]     (a shell, if no command is given)
#
# Slurm gets network and process namespaces of its own: it listens on a private loopback only, and every
# daemon and job ends with the command. Needs root and Debian's slurm-wlm, munge, iproute2 and util-linux.
# Exits with 77 and the reason where it cannot run. SLURM_NODE_CPUS sets the node's size (default: 2),
# and ARRAY_LIMIT the most jobs in an array.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
here=$(cd "$(dirname "$0")" && pwd)

cannot() {
    echo "$1" >&2
    exit 77
}

if [[ ${1-} != --inside ]]; then
    for program in slurmctld slurmd sbatch munged mungekey ip unshare; do
        command -v "$program" >/dev/null || cannot "$program is not installed"
    done
    [[ $(id -u) == 0 ]] || cannot "a private Slurm needs root"
    namespaces=(unshare --net --pid --fork --kill-child --mount-proc)
    "${namespaces[@]}" true 2>/dev/null || cannot "this machine does not allow private namespaces"
    exec "${namespaces[@]}" bash "$0" --inside "$@"
fi
shift

state=$(mktemp -d /tmp/private-slurm.XXXXXX)
trap 'rm -rf "$state"' EXIT
chmod 755 "$state" # munged wants its socket reachable
mkdir "$state/controller" "$state/spool"

ip link set lo up
ip addr add 127.0.0.2/8 dev lo # getaddrinfo finds no address while 127.0.0.1 is the only one

await() {
    for _ in $(seq 300); do
        "$@" 2>/dev/null && return
        sleep 0.1
    done
    tail -n 20 "$state"/*.log >&2
    echo "Slurm did not start." >&2
    exit 1
}
node_is_idle() { [[ $(sinfo --noheader --format=%T) == idle ]]; }

mungekey --create --keyfile="$state/munge.key"
munged --foreground --socket="$state/munge.socket" --key-file="$state/munge.key" \
    --pid-file="$state/munge.pid" --seed-file="$state/munge.seed" >"$state/munge.log" 2>&1 &
await test -S "$state/munge.socket"

export SLURM_CONF=$state/slurm.conf
sed -e "s|@STATE@|$state|" -e "s|@CPUS@|${SLURM_NODE_CPUS:-2}|" -e "s|@ARRAY@|${ARRAY_LIMIT:-1001}|" \
    "$here/private-slurm.conf" >"$SLURM_CONF"
slurmctld -D >"$state/slurmctld.log" 2>&1 &
slurmd -D -N localhost >"$state/slurmd.log" 2>&1 &
await node_is_idle

"${@:-bash}"
