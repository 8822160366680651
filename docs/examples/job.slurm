#!/bin/bash
#SBATCH --job-name=rimwave
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# The same line starts the run and goes on with it, on however many ranks there are this time.
rimwave run case.toml --output results/case --resume --wall-time 03:50:00 -n "$SLURM_NTASKS" &
job=$!
trap 'kill -USR1 "$job"' USR1
trap 'cancelled=yes; kill -USR1 "$job"' TERM # scancel

# A trapped signal ends `wait` early, so wait until the job has really gone.
while :; do
    wait "$job"
    status=$?
    kill -0 "$job" 2>/dev/null || break
done

if [ "$status" = 3 ] && [ -z "${cancelled:-}" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
