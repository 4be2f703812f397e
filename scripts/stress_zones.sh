#!/bin/sh
# The long forms of three tests: `stress_zones.sh kills [COUNT]` or `life_cycle [SEQUENCES]`, as
# root, or `fuzz [ROUNDS]`. HAIRPIN_SEED picks another seed.
set -eu
cd "$(dirname "$0")/.."
case "${1:-}" in
kills) export HAIRPIN_KILLS="${2:-100}" ;;
life_cycle) export HAIRPIN_SEQUENCES="${2:-10000}" ;;
fuzz) export HAIRPIN_FUZZ_ROUNDS="${2:-100000}" ;;
*)
	echo "usage: $0 kills [COUNT] | life_cycle [SEQUENCES] | fuzz [ROUNDS]" >&2
	exit 2
	;;
esac
exec python -m pytest -s --timeout=0 tests/control/*/"test_$1.py"
