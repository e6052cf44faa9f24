#!/bin/bash
# From PLINK filesets to a report, through a queue. Run it on a login node:
#
#     deploy/genome.sh work pheno.txt height chr*.bed
#
# The first run submits the conversion. Once that has ended, the same command submits the fit, and
# after that it says where the report is. If jobs have failed, it submits them again, and their finished
# work is kept. SCHEDULER, PARTS, JOB and FIT in the environment change the defaults below.
set -euo pipefail
[[ $# -ge 4 ]] || { echo "Usage: $0 FOLDER PHENOTYPES RESPONSE FILESET..." >&2; exit 2; }
folder=$1 phenotypes=$2 response=$3
shift 3
read -ra job <<<"--scheduler ${SCHEDULER:-slurm} --parts ${PARTS:-16} ${JOB:---cores 4 --job-memory 16GB --walltime 2h}"
read -ra fit <<<"${FIT:---seed 1}" # such as --covariate-file pcs.txt

if [[ ! -e $folder/genotypes.zarr ]]; then
    ecap batch plan-convert "$@" --store "$folder/genotypes.zarr" --out "$folder/conversion" "${job[@]}" >/dev/null
    bash "$folder/conversion/jobs/submit.sh"
    echo "When these jobs have ended, run this again to submit the fit."
elif [[ ! -e $folder/fit/report.html ]]; then
    ecap batch plan "$folder/genotypes.zarr" --y "$phenotypes" --response "$response" --out "$folder/fit" \
        "${fit[@]}" "${job[@]}" >/dev/null
    bash "$folder/fit/jobs/submit.sh"
else
    echo "The report is $folder/fit/report.html"
fi
