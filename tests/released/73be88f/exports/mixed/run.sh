#!/bin/sh
# Build the program and run its chains side by side: CMDSTAN=/path/to/cmdstan sh run.sh
set -e
: "${CMDSTAN:?Set CMDSTAN to the folder of CmdStan.}"
CMDSTAN=$(cd "$CMDSTAN" && pwd)
cd "$(dirname "$0")"
trap 'kill $chains 2>/dev/null; exit 130' INT TERM
wait_for_chains() {
  status=0
  for chain in $chains; do wait "$chain" || status=1; done
  chains=
  return $status
}

make -C "$CMDSTAN" "$PWD/model"

./model id=1 random seed=1534975203 data file=data.json init=init_1.json \
  output file=output_1.csv sig_figs=12 \
  method=sample num_samples=10 num_warmup=0 adapt engaged=0 \
  algorithm=hmc engine=nuts max_depth=10 metric=dense_e metric_file=metric.json stepsize=0.315196 &
chains="$chains $!"
./model id=2 random seed=1534975203 data file=data.json init=init_2.json \
  output file=output_2.csv sig_figs=12 \
  method=sample num_samples=10 num_warmup=0 adapt engaged=0 \
  algorithm=hmc engine=nuts max_depth=10 metric=dense_e metric_file=metric.json stepsize=0.315196 &
chains="$chains $!"
wait_for_chains
