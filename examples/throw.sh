#!/usr/bin/env bash
# A controller that is not Python: awk throws a ball at a target, whose distance is the context.
set -euo pipefail

cmore init throw.db --params 2 --names speed,angle --mean 5,0.6 --sigma 2,0.2 \
  --context-shape 1 --context-names distance --batch-size 8 --seed 0

for i in $(seq 24); do
  distance=$((3 + i % 5))
  asked=$(cmore ask throw.db --context "$distance")
  read -r trial speed angle <<< "$(tr -d 'a-df-z{}[]":,' <<< "$asked")"
  reward=$(LC_ALL=C awk "BEGIN { print -(($speed)^2 * sin(2 * ($angle)) / 9.81 - $distance)^2 }")
  cmore tell throw.db --trial "$trial" --reward "$reward" > /dev/null
done

cmore status throw.db --json
cmore predict throw.db --context 6
