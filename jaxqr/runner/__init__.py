"""Run many chains: in batches, on all cores or devices, with progress and checkpoints.

A lane is one chain: one replicate of one data set, at one quantile level or for all. Lanes have the three axes
(datasets, replicates, quantiles), which the types here write as `*lanes`. A batch is the lanes that one `vmap` runs
together. A call advances one batch by a fixed number of sweeps. A leg is the calls that a batch makes before the host
reads anything: one on a CPU, and several on an accelerator.

run, plan, batches, lanes   drive a sampler
results, checkpoint         hold what it has drawn
compiling, hints, cache     turn a function into a program
calls, threads, lockstep    run the programs that follow sampling, for many rows, quantiles or tables
"""
