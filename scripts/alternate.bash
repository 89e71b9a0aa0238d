# shellcheck shell=bash
# Tables that compare two systems. A machine's speed drifts, so they take turns.
# The caller defines `ours` and `theirs`, which each print operations a second.

# table_head OUR_NAME THEIR_NAME [UNIT]
table_head() {
  echo "| workload | $1, ${3:-M} ops/s | $2, ${3:-M} ops/s | median ratio | range |"
  echo '|---|---|---|---|---|'
}

# table_row PAIRS NAME [ARGUMENT...]
table_row() {
  local results=() first second
  for _ in $(seq "$1"); do
    first=$(ours "${@:3}")
    second=$(theirs "${@:3}")
    results+=("[$first, $second]")
  done
  summarize "$2" 1e6 <<<"${results[*]}"
}

# summarize NAME UNIT, with [OURS, THEIRS] for each pair on standard input
summarize() {
  jq --slurp --raw-output --arg name "$1" --argjson unit "$2" '
    def median: sort | .[length / 2 | floor];
    def hundredths: . * 100 | round / 100;
    map(.[0] / .[1]) as $ratios
    | "| \($name) | \(map(.[0]) | median / $unit | hundredths) | \(map(.[1]) | median / $unit | hundredths) "
    + "| \($ratios | median | hundredths)x | \($ratios | min | hundredths) to \($ratios | max | hundredths) |"
  '
}
