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

# The data, the factors and the server's snapshots. Each command line has a folder of its own.
command_id=$(printf '%s\0' "$PWD" "$@" | sha256sum | cut -c1-12)
parent=$(realpath "${CODEDINV_SCRATCH:-.}")
state=$parent/codedinv-slurm-$command_id
[ -O "$state" ] || mkdir -m 700 "$state"

CODEDINV_DATA_URL=file://$(sed 's/%/%25/g; s/?/%3F/g; s/#/%23/g' <<<"$state")/data
CODEDINV_PASSWORD=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')
CODEDINV_KEEP=${CODEDINV_KEEP:-7776000} # 90 days, since the next submission may wait long
export CODEDINV_DATA_URL CODEDINV_PASSWORD CODEDINV_KEEP
unset CODEDINV_HOST # It would give every node the same name.

stop() {
    # shellcheck disable=SC2046
    kill $(jobs -p) 2>/dev/null || true
    wait
}
trap stop EXIT

greeting=$(mktemp "$state/server.XXXXXX")
codedinv server --bind "${CODEDINV_BIND:-0.0.0.0}" --port 0 --dir "$state" >"$greeting" &
server=$!
until grep -q "codedinv worker" "$greeting"; do
    kill -0 $server 2>/dev/null || exit 4
    sleep 0.2
done
CODEDINV_URL=$(sed -n 's/^ *export CODEDINV_URL=//p' "$greeting" | tr -d "'")
export CODEDINV_URL

# Under --no-kill, Slurm lets a job stand idle once its first node is lost. So the others watch the
# server, and queue the job again when it has been away for longer than a client would wait.
run_node() {
    local address=${CODEDINV_URL#redis://} misses=0
    address=$(sed 's|/.*||; s|:\([0-9]*\)$|/\1|' <<<"$address" | tr -d '[]')
    while sleep 10 && kill -0 $$; do
        if timeout 5 bash -c ': <"/dev/tcp/$0"' "$address"; then
            misses=0
        elif ((++misses >= 9)); then
            scontrol requeue "$SLURM_JOB_ID"
        fi
    done >/dev/null 2>&1 &
    exec codedinv worker --log-level warning --cache-bind 0.0.0.0 \
        ${CODEDINV_CACHE_SIZE:+--cache-size "$CODEDINV_CACHE_SIZE"}
}
srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 --cpu-bind=none \
    --no-kill --kill-on-bad-exit=0 --wait=0 bash -c "$(declare -f run_node); run_node" &
workers=$!

# The job is laid out for the workers that are there. Any that come later join in as helpers.
deadline=$((SECONDS + 120))
until [ "$(codedinv status --json | grep -c '"pid"')" -ge "$SLURM_JOB_NUM_NODES" ]; do
    if [ $SECONDS -gt $deadline ] || ! kill -0 $workers 2>/dev/null; then break; fi
    sleep 1
done

code=0
codedinv "$@" || code=$?
# Let the workers leave by themselves, or Slurm would record their step as cancelled.
scancel --signal=TERM "$SLURM_JOB_ID" || true
deadline=$((SECONDS + 10))
while [ $SECONDS -le $deadline ] && kill -0 $workers 2>/dev/null; do sleep 0.2; done
stop
if [ $code = 0 ] || [ $code = 3 ]; then # done, or singular
    rm -rf "$state"
else
    echo "The work so far is in $state. Submit the same line again, or remove that folder." >&2
fi
exit $code
