# Defaults for `ecap fit --scheduler SYSTEM` and `ecap batch plan --scheduler SYSTEM`. Flags override them.
# Copy this file to ~/.config/dask/jobqueue.yaml, keep your system's section, and put in your site's names.
# Quote times, or YAML reads 2:00:00 as a number.
jobqueue:
  slurm:
    queue: normal
    account: my-lab
    cores: 8
    memory: 8GB
    walltime: "02:00:00"
    interface: ib0 # a network that joins the nodes to the machine that runs ecap
    job-extra-directives: ["--qos=normal"]
    job-script-prologue: [] # shell lines to run first, such as "module load python"

  pbs: # PBS Professional and OpenPBS
    queue: workq
    account: my-lab
    cores: 8
    memory: 8GB
    walltime: "02:00:00"
    resource-spec: null # replaces select=1:ncpus=CORES:mem=MEMORY

  lsf:
    queue: normal
    project: my-lab
    cores: 8
    memory: 8GB
    walltime: "02:00" # hours and minutes
    job-extra-directives: ['-R "rusage[mem=8GB]"'] # sites differ on whether this is per job or per core

  sge:
    queue: all.q
    project: my-lab
    cores: 8
    memory: 8GB
    walltime: "02:00:00"
    resource-spec: null # replaces mem_free=MEMORY; some sites want h_vmem=MEMORY_PER_CORE
    job-extra-directives: ["-pe smp 8"] # `qconf -spl` lists your site's parallel environments
