#!/usr/bin/env bash
# A job on a Dask cluster that lasts as long as the allocation:
#   sbatch deploy/slurm/run.sbatch job.yaml [options of dtc run]
#SBATCH --job-name=dtc
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=4G
#SBATCH --time=12:00:00
set -euo pipefail

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1

# This folder is in the working folder, which all nodes share. Only you can read it.
private=$(mktemp -d "$PWD/.dtc-cluster-XXXXXX")
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$private"' EXIT

# Without a certificate, any user of the machine could run code as you through the scheduler.
openssl req -x509 -newkey rsa:2048 -nodes -days 60 -subj /CN=dtc \
    -keyout "$private/key.pem" -out "$private/cert.pem" 2>/dev/null
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$private/cert.pem"
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/key.pem"
done

no_dashboard=(--no-dashboard --dashboard-address 127.0.0.1:0)
dask scheduler --protocol tls --host "$SLURMD_NODENAME" --port 0 "${no_dashboard[@]}" \
    --scheduler-file "$private/scheduler.json" &
until address=$(grep -so -m 1 'tls://[^"]*' "$private/scheduler.json"); do
    kill -0 $!  # ends this script if the scheduler has failed
    sleep 0.5
done

# Each worker listens on its own node's name, and is limited to 90% of its allocated memory.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" bash -c 'exec dask worker --host "$SLURMD_NODENAME" "$@"' worker \
    "$address" --protocol tls --nworkers 1 --nthreads "$SLURM_CPUS_PER_TASK" "${no_dashboard[@]}" \
    --memory-limit "$((SLURM_MEM_PER_CPU * SLURM_CPUS_PER_TASK * 9 / 10))MiB" &

dtc run "$@" --scheduler "$address"
