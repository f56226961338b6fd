#!/usr/bin/env bash
# Tune a glue dispenser by names, in 150 rollouts: bash glue.sh [OPTIONS OF INIT, by default --seed 0]
set -euo pipefail
export LC_ALL=C

# Your machine goes here. The bead should be 1 mm wide, and glue runs more easily when it is warm.
# More passes take longer but lay it more evenly. Prints the cost and the width, both with noise.
dispense() { # pressure passes gap temperature material trial
  awk -v pressure="$1" -v passes="$2" -v gap="$3" -v t="$4" -v material="$5" -v trial="$6" 'BEGIN {
    viscosity = (material == "abs" ? 6 : 0.25) * exp((25 - t) / 10)
    width = sqrt(pressure * passes * gap / viscosity) * (1 + 0.02 * sin(12.9898 * trial ^ 2))
    roughness = (material == "abs" ? 2.5 : 0.4) / passes
    print 4 * log(width) ^ 2 + roughness + 0.1 * passes + 0.05 * sin(78.233 * trial ^ 2), width
  }'
}

(($#)) || set -- --seed 0
cmore init glue.db --problem "$(dirname "$0")/glue.toml" "$@"
source "$(dirname "$0")/pipe.sh" glue.db

materials=(pla abs)
for i in $(seq 150); do
  temperature=$((15 + i * 13 % 21)) material=${materials[i / 2 % 2]}
  request '{"op": "ask", "context": {"temperature": '$temperature', "material": "'$material'"}}'
  trial=$(field trial)
  read -r cost width < <(
    dispense "$(field pressure)" "$(field passes)" "$(field gap)" $temperature "$material" "$trial"
  )
  request '{"op": "tell", "trial": '"$trial"', "reward": '"$cost"', "outcomes": {"width": '"$width"'}}'
done

cmore predict glue.db --context temperature=21.5,material=pla
cmore predict glue.db --context temperature=21.5,material=abs
