#!/usr/bin/env bash
# Tune a welder to two targets, inside a limit, in 30 welds: bash weld.sh [OPTIONS OF INIT, by default --seed 0]
set -euo pipefail
export LC_ALL=C

# Your machine goes here. On plates under 2.5 mm, the settings that meet both targets would overheat
# the plate. Prints the depth, the width and the peak temperature as JSON, each with noise.
weld() { # current speed thickness trial
  awk -v current="$1" -v speed="$2" -v thickness="$3" -v trial="$4" 'BEGIN {
    power = current / 200; dwell = 6 / speed; thin = 3 / thickness
    depth = 2.4 * power ^ 1.5 * dwell ^ 0.4 * thin ^ 0.3 + 0.03 * sin(12.9898 * trial ^ 2)
    width = 6 * power ^ 0.4 * dwell ^ 0.6 + 0.08 * sin(78.233 * trial ^ 2)
    peak = 20 + 280 * power * dwell ^ 0.5 * thin ^ 0.7 + 2 * sin(37.719 * trial ^ 2)
    printf "{\"depth\": %.2f, \"width\": %.2f, \"peak\": %.0f}", depth, width, peak
  }'
}

(($#)) || set -- --seed 0
cmore init weld.db --problem "$(dirname "$0")/weld.toml" "$@"
source "$(dirname "$0")/pipe.sh" weld.db

plates=(3 2.4 3.8 2 3.4 2.8 4 2.2 3.2 2.6 3.6)
for i in $(seq 0 29); do
  thickness=${plates[i % ${#plates[@]}]}
  request '{"op": "ask", "context": {"thickness": '"$thickness"'}}'
  trial=$(field trial)
  outcomes=$(weld "$(field current)" "$(field speed)" "$thickness" "$trial")
  printf 'weld %2d: %3.1f mm, %3d A at %4.1f mm/s (%s), expect depth %s and peak %s, got %s\n' \
    "$trial" "$thickness" "$(field current)" "$(field speed)" "$(field basis | tr -d '"')" \
    "$(expected depth %.2f)" "$(expected peak %.0f)" "$outcomes"
  request '{"op": "tell", "trial": '"$trial"', "outcomes": '"$outcomes"'}'
done

cmore status weld.db
cmore predict weld.db --context thickness=3
