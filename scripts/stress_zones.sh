#!/bin/sh
# The long forms of four tests: `stress_zones.sh kills [COUNT]` or `life_cycle [SEQUENCES]`, as
# root, or `fuzz [ROUNDS]`, or `fuzz_wire [ROUNDS]` for the native readers under sanitizers.
# HAIRPIN_SEED picks another seed.
set -eu
cd "$(dirname "$0")/.."
case "${1:-}" in
kills) export HAIRPIN_KILLS="${2:-100}" ;;
life_cycle) export HAIRPIN_SEQUENCES="${2:-10000}" ;;
fuzz) export HAIRPIN_FUZZ_ROUNDS="${2:-100000}" ;;
fuzz_wire) export HAIRPIN_WIRE_ROUNDS="${2:-3000000}" ;;
*)
	echo "usage: $0 kills [COUNT] | life_cycle [SEQUENCES] | fuzz [ROUNDS] | fuzz_wire [ROUNDS]" >&2
	exit 2
	;;
esac
exec python -m pytest -s --timeout=0 tests/co*/*/"test_$1.py"
