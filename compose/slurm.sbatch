#!/bin/bash
# A server, a worker with its cache on each node, and one job. From a folder on the shared file
# system, with codedinv on the PATH:
#   sbatch --nodes=8 slurm.sbatch inv A.npy -o X.npy
# After the time limit, submit the same line from the same folder, and the job goes on.

#SBATCH --job-name=codedinv
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00
# Carry on without a lost node.
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --open-mode=append

set -euo pipefail
if [ $# = 0 ] || [ -z "${SLURM_JOB_ID:-}" ]; then
    echo "Usage: sbatch [OPTIONS] slurm.sbatch inv A.npy -o X.npy" >&2
    exit 2
fi
if ! command -v codedinv >/dev/null; then
    echo "codedinv is not on the job's PATH. Submit with --export=ALL, or --export=PATH." >&2
    exit 2
fi

# The data, the factors and the server's snapshots. Each command line has a folder of its own, whose
# name stays the same if the current folder is moved with it, or reached through a link.
parent=$(realpath "${CODEDINV_SCRATCH:-.}")
state_of() { echo "$parent/codedinv-slurm-$(printf '%s\0' "$@" | sha256sum | cut -c1-12)"; }
state=$(state_of "$PWD" "$@") # Earlier releases gave it this name.
[ -d "$state" ] || state=$(state_of "$(realpath --relative-to="$parent" .)" "$@")
[ -O "$state" ] || mkdir -m 700 "$state"

CODEDINV_DATA_URL=file://$(sed 's/%/%25/g; s/?/%3F/g; s/#/%23/g' <<<"$state")/data
CODEDINV_PASSWORD=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')
CODEDINV_KEEP=${CODEDINV_KEEP:-7776000} # 90 days, since the next submission may wait long
export CODEDINV_DATA_URL CODEDINV_PASSWORD CODEDINV_KEEP
unset CODEDINV_HOST # It would give every node the same name.

greeting=$(mktemp "$state/server.XXXXXX")
finish() {
    local code=$? deadline=$((SECONDS + 10))
    trap '' TERM
    # Let the workers leave by themselves. After any signal, Slurm logs their step as cancelled.
    rm -f "$greeting"
    while [ $SECONDS -le $deadline ] && kill -0 "${workers:-}" 2>/dev/null; do sleep 0.2; done
    # shellcheck disable=SC2046
    kill $(jobs -p) 2>/dev/null || true
    wait
    if [ $code = 0 ] || [ $code = 3 ]; then # It is done, or the matrix is singular.
        rm -rf "$state"
    elif [ -n "$(find "$state" -name '*.piece' -print -quit)" ]; then
        echo "The work so far is kept in $state. To go on, mend any error above and submit the" \
            "same line again. To give up, remove that folder and the output's .partial file." \
            "The server has ended, so 'codedinv resume' and 'codedinv cancel' do not apply." >&2
    elif [ -n "${server_is_ours:-}" ]; then # Nothing was begun, as after a mistyped input.
        rm -rf "$state"
    fi
}
trap finish EXIT
trap 'exit 143' TERM # Slurm sends this at the time limit, and on scancel.

codedinv server --bind "${CODEDINV_BIND:-0.0.0.0}" --port 0 --dir "$state" >"$greeting" &
server=$!
until grep -q "codedinv worker" "$greeting"; do
    kill -0 $server 2>/dev/null || exit 4
    sleep 0.2
done
CODEDINV_URL=$(sed -n 's/^ *export CODEDINV_URL=//p' "$greeting" | tr -d "'")
export CODEDINV_URL
server_is_ours=yes

# Under --no-kill, Slurm lets a job stand idle once its first node is lost. So the others watch the
# server, and queue the job again when it has been away for longer than a client would wait. A node
# that has never reached it, as behind a firewall, would do no better next time, so it does not.
watch_server() {
    local address=${CODEDINV_URL#redis://} misses=0 reached=
    address=$(sed 's|/.*||; s|:\([0-9]*\)$|/\1|' <<<"$address" | tr -d '[]')
    # One element's SLURM_JOB_ID stands for its whole array.
    local job=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
    while kill -0 $$; do
        if timeout 5 bash -c ': <"/dev/tcp/$0"' "$address"; then
            misses=0 reached=yes
        elif [ -n "$reached" ] && ((++misses >= 9)); then
            scontrol requeue "${job:-$SLURM_JOB_ID}"
        fi
        # A line on standard input tells the worker to leave. A status over 128 means a timeout.
        read -r -t 10 && break
        [ $? -gt 128 ] || sleep 10
    done
    kill $$
}
run_node() {
    watch_server <&0 >/dev/null 2>&1 &
    exec codedinv worker --log-level warning --cache-bind 0.0.0.0 \
        ${CODEDINV_CACHE_SIZE:+--cache-size "$CODEDINV_CACHE_SIZE"}
}
# Without --export=ALL, srun would follow sbatch's --export, and the workers would get no URL.
srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 --cpu-bind=none --export=ALL --input=all \
    --no-kill --kill-on-bad-exit=0 --wait=0 \
    bash -c "$(declare -f watch_server run_node); run_node" \
    < <(while [ -e "$greeting" ]; do sleep 0.2; done; echo stop) &
workers=$!

# The job is laid out for the workers that are there. Any that come later join in as helpers.
deadline=$((SECONDS + 120))
until [ "$(codedinv status --json | grep -c '"pid"')" -ge "$SLURM_JOB_NUM_NODES" ]; do
    if [ $SECONDS -gt $deadline ] || ! kill -0 $workers 2>/dev/null; then
        echo "Not every node's worker has reached $CODEDINV_URL. Is a firewall in the way?" >&2
        break
    fi
    sleep 1
done

codedinv "$@"
