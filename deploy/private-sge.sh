#!/bin/bash
# Runs a command beside a real one-node Grid Engine that nothing outside can reach.
#
#     deploy/private-sge.sh --unpack                       (once)
#     sudo deploy/private-sge.sh COMMAND [ARGUMENT...]     (a shell, if no command is given)
#
# --unpack puts Debian's packages in build/gridengine. Installing them would add services and a mail server
# to this machine, and their qsub could replace another. Grid Engine gets namespaces of its own: it listens
# on a private loopback only, and every daemon and job ends with the command. Needs root, iproute2,
# util-linux and the libraries that `make gridengine` installs. Exits with 77 and the reason where it cannot
# run. ARRAY_LIMIT sets the most jobs in an array.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
packages=$(cd "$(dirname "$0")/.." && pwd)/build/gridengine

cannot() {
    echo "$1" >&2
    exit 77
}

if [[ ${1-} == --unpack ]]; then
    mkdir -p "$packages.part"
    cd "$packages.part"
    apt-get -qq -o Acquire::Retries=3 -o APT::Sandbox::User="$(id -un)" download gridengine-{common,client,master,exec}
    for package in *.deb; do dpkg --extract "$package" .; done
    rm -rf ./*.deb "$packages"
    exec mv "$packages.part" "$packages"
fi
if [[ ${1-} != --inside ]]; then
    [[ -d $packages ]] || cannot "its packages are not unpacked; \`make gridengine\` does that"
    [[ $(id -u) == 0 ]] || cannot "a private Grid Engine needs root"
    namespaces=(unshare --net --uts --pid --fork --kill-child --mount-proc)
    "${namespaces[@]}" true 2>/dev/null || cannot "this machine does not allow private namespaces"
    exec "${namespaces[@]}" bash "$0" --inside "$@"
fi
shift

state=$(mktemp -d /tmp/private-sge.XXXXXX)
trap 'rm -rf "$state"' EXIT
# The programs look for each other under /usr, so lay the packages over it, for this namespace alone.
mount -t overlay overlay -o "lowerdir=$packages/usr:/usr" /usr || cannot "this machine has no overlay mounts"
programs=/usr/lib/gridengine
shared=/usr/share/gridengine
common=$state/default/common
mkdir -p "$common" "$state"/{qmaster,execd,spool}
export SGE_ROOT=$state SGE_CELL=default SGE_QMASTER_PORT=6444 SGE_EXECD_PORT=6445

# Grid Engine wants a host's address to resolve to its name. Only this namespace sees the new name.
ip link set lo up
ip addr add 127.0.0.2/8 dev lo # getaddrinfo finds no address while 127.0.0.1 is the only one
hostname node
echo 127.0.0.1 node localhost >"$state/hosts"
mount --bind "$state/hosts" /etc/hosts
echo node >"$common/act_qmaster"

failed() {
    tail -n 20 "$state"/*.log >&2
    echo "Grid Engine did not start." >&2
    exit 1
}
await() {
    local deadline=$((SECONDS + 60))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || failed
        sleep 0.1
    done
}
queue_is_up() { [[ $(qselect -q main) && -z $(qselect -q main -qs u 2>/dev/null) ]]; }

# Copies a configuration from standard input, with the settings given as "NAME VALUE" in place of its own.
with() {
    local edits=(-e 's/^$//')
    for setting; do edits+=(-e "s|^${setting%% *}[[:space:]].*|$setting|"); done
    sed "${edits[@]}"
}
apply() {
    with "${@:2}" >"$state/settings"
    qconf "$1" "$state/settings" 2>&1 || failed
}

with "admin_user none" "spooling_params $state/spool" \
    "qmaster_spool_dir $state/qmaster" <"$shared/default-bootstrap" >"$common/bootstrap"
with "execd_spool_dir $state/execd" "mailer /bin/true" "min_uid 0" "min_gid 0" "load_report_time 00:00:02" \
    "max_aj_tasks ${ARRAY_LIMIT:-75000}" <"$shared/default-configuration" >"$state/global"
{
    $programs/spoolinit berkeleydb libspoolb "$state/spool" init
    $programs/spooldefaults configuration "$state/global"
    $programs/spooldefaults complexes "$shared/util/resources/centry"
    $programs/spooldefaults usersets "$shared/util/resources/usersets"
    $programs/spooldefaults managers root
    SGE_ND=1 sge_qmaster >"$state/qmaster.log" 2>&1 &
    await qconf -sh
    qconf -as node 2>&1 || failed
    qconf -ssconf | apply -Msconf "schedule_interval 0:0:1" "flush_submit_sec 1" "flush_finish_sec 1"
    apply -Ap <<END
pe_name smp
slots 99
user_lists NONE
xuser_lists NONE
start_proc_args NONE
stop_proc_args NONE
allocation_rule \$pe_slots
control_slaves FALSE
job_is_first_task TRUE
urgency_slots min
accounting_summary FALSE
qsort_args NONE
END
    queue=("hostlist node" "slots 2" "pe_list smp" "load_thresholds NONE")
    qconf -sq | apply -Aq "qname main" "${queue[@]}"
    # Accepts jobs and never starts them, like a busy queue.
    qconf -sq | apply -Aq "qname closed" "${queue[@]}" "initial_state disabled"
} >"$state/setup.log"
# As on a real node, the daemon has none of the user's environment to pass on to jobs.
env -i PATH=/usr/bin:/bin SGE_ND=1 SGE_ROOT="$state" SGE_QMASTER_PORT=6444 SGE_EXECD_PORT=6445 \
    "$programs/sge_execd" >"$state/execd.log" 2>&1 &
await queue_is_up

"${@:-bash}"
