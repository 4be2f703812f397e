/*
 * Runs the XDP program's own instructions over frames, and counts what does not drift with the
 * machine. path_cost.py drives it: path_cost CODE STORE SHARED FRAMES PROFILE
 *
 * Every value carries the number of reads from the store that had to end, one after another,
 * before it was known. A read counts towards `chain` if it is the query's first of its cache line,
 * and towards `waits` only if a simulated second-level cache lacks that line too.
 */
#include <linux/bpf.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "abi.h"
#include "layout_api.h"

#define CACHE_SETS 1024 /* 512 KiB */
#define CACHE_WAYS 8
#define STACK 512
#define MAX_CALLS 8
#define MAP_WORK 1 /* what the driver puts in place of a map's address */
#define MAP_STORE 2

struct depth {
	u8 chain, waits;
};

/* What belongs to one CPU. Any other write would be to a line that CPUs share. */
static struct {
	u8 work[16384], frame[4096], stack[MAX_CALLS * STACK];
	struct xdp_md context;
} own;
static struct depth depths[sizeof(own)];

static const struct bpf_insn *code;
static u8 *store, *shared;
static u64 store_size, frame_length, *executed, shared_writes;
static u32 cache[CACHE_SETS][CACHE_WAYS];

static struct query {
	u32 instructions, jumps, lines, pages, misses;
	struct depth deepest;
	struct { u32 line; struct depth depth; } seen[512];
} query;

static void *slurp(const char *path, u64 *size)
{
	FILE *file = fopen(path, "rb");
	void *data;

	if (!file || fseek(file, 0, SEEK_END) || !(data = malloc((*size = ftell(file)) + HP_REACH)))
		exit(2);
	rewind(file);
	if (fread(data, 1, *size, file) != *size)
		exit(2);
	fclose(file);
	return data;
}

static struct depth deeper(struct depth a, struct depth b)
{
	return (struct depth){ a.chain > b.chain ? a.chain : b.chain, a.waits > b.waits ? a.waits : b.waits };
}

static int is_cached(u32 line)
{
	u32 *ways = cache[line % CACHE_SETS], way = 0;
	int found;

	while (way < CACHE_WAYS - 1 && ways[way] != line + 1)
		way++;
	found = ways[way] == line + 1;
	memmove(ways + 1, ways, way * sizeof(*ways));
	ways[0] = line + 1;
	return found;
}

static struct depth read_line(u32 line, struct depth address)
{
	int is_new_page = 1, missed;

	for (u32 i = 0; i < query.lines; i++) {
		if (query.seen[i].line == line)
			return deeper(address, query.seen[i].depth);
		is_new_page &= query.seen[i].line / 64 != line / 64;
	}
	query.pages += is_new_page;
	query.misses += missed = !is_cached(line);
	query.seen[query.lines].line = line;
	query.seen[query.lines++].depth = address = (struct depth){ address.chain + 1, address.waits + missed };
	query.deepest = deeper(query.deepest, address);
	return address;
}

static u64 load(u64 address, u32 size, struct depth *depth)
{
	u64 value = 0, in_store = address - (u64)store, in_own = address - (u64)&own;
	u64 field = address - (u64)&own.context;

	if (field == __builtin_offsetof(struct xdp_md, data))
		return (u64)own.frame;
	if (field == __builtin_offsetof(struct xdp_md, data_end))
		return (u64)own.frame + frame_length;
	if (in_store < store_size)
		*depth = deeper(read_line(in_store / 64, *depth), read_line((in_store + size - 1) / 64, *depth));
	else if (in_own < sizeof(own))
		*depth = deeper(*depth, depths[in_own]);
	memcpy(&value, (void *)address, size);
	return value;
}

static void save(u64 address, u32 size, u64 value, struct depth depth)
{
	memcpy((void *)address, &value, size);
	shared_writes += address - (u64)&own >= sizeof(own);
	for (u64 at = address - (u64)&own; at < sizeof(own) && size--; at++)
		depths[at] = depth;
}

static u64 compute(const struct bpf_insn *insn, u64 a, u64 b)
{
	int is_wide = BPF_CLASS(insn->code) == BPF_ALU64, shift = b & (is_wide ? 63 : 31);

	if (BPF_OP(insn->code) == BPF_END)
		return (BPF_SRC(insn->code) ? swap64(a) >> (64 - insn->imm) : a) & ~0ULL >> (64 - insn->imm);
	if (!is_wide)
		a = (u32)a, b = (u32)b;
	switch (BPF_OP(insn->code)) {
	case BPF_ADD: a += b; break;
	case BPF_SUB: a -= b; break;
	case BPF_MUL: a *= b; break;
	case BPF_DIV: a = b ? a / b : 0; break;
	case BPF_MOD: a = b ? a % b : a; break;
	case BPF_OR: a |= b; break;
	case BPF_AND: a &= b; break;
	case BPF_XOR: a ^= b; break;
	case BPF_LSH: a <<= shift; break;
	case BPF_RSH: a >>= shift; break;
	case BPF_ARSH: a = (is_wide ? (s64)a : (s32)a) >> shift; break;
	case BPF_NEG: a = -a; break;
	default: a = b;
	}
	return is_wide ? a : (u32)a;
}

static int is_taken(const struct bpf_insn *insn, u64 a, u64 b)
{
	if (BPF_CLASS(insn->code) == BPF_JMP32)
		a = (s32)a, b = (s32)b;
	switch (BPF_OP(insn->code)) {
	case BPF_JEQ: return a == b;
	case BPF_JNE: return a != b;
	case BPF_JGT: return a > b;
	case BPF_JGE: return a >= b;
	case BPF_JLT: return a < b;
	case BPF_JLE: return a <= b;
	case BPF_JSET: return (a & b) != 0;
	case BPF_JSGT: return (s64)a > (s64)b;
	case BPF_JSGE: return (s64)a >= (s64)b;
	case BPF_JSLT: return (s64)a < (s64)b;
	case BPF_JSLE: return (s64)a <= (s64)b;
	default: return 1;
	}
}

/* A helper's own work is not counted. Time stands still. */
static u64 help(u32 helper, const u64 *r, struct depth *depth)
{
	if (helper == BPF_FUNC_map_lookup_elem && r[1] == MAP_STORE) {
		u64 at = load(r[2], 4, depth) * HP_CHUNK;

		return at < store_size ? (u64)store + at : 0;
	}
	if (helper == BPF_FUNC_xdp_adjust_tail)
		frame_length += (s32)r[2];
	if (helper == BPF_FUNC_jiffies64 || helper == BPF_FUNC_ktime_get_coarse_ns)
		return 1;
	return helper == BPF_FUNC_map_lookup_elem ? (u64)own.work : 0;
}

static u64 bound(u64 mark)
{
	return mark == HP_MARK_SHARED ? (u64)shared : mark == HP_MARK_STORE ? (u64)store :
	       mark == HP_MARK_LAST_REF ? store_size - HP_REACH : mark == HP_MARK_PREEMPTIBLE ? 0 : mark;
}

static u64 call(u32 pc, const u64 *arguments, const struct depth *known, u32 level)
{
	static const u8 sizes[] = { 4, 2, 1, 8 };
	struct depth d[11] = { 0 };
	u64 r[11] = { [10] = (u64)own.stack + (level + 1) * STACK };

	memcpy(r, arguments, 6 * sizeof(*r));
	memcpy(d, known, 6 * sizeof(*d));
	for (;; pc++) {
		const struct bpf_insn *insn = &code[pc];
		u32 to = insn->dst_reg, from = insn->src_reg, size = sizes[BPF_SIZE(insn->code) >> 3];
		int has_register = BPF_SRC(insn->code) && BPF_OP(insn->code) != BPF_END;
		u64 operand = has_register ? r[from] : (u64)(s64)insn->imm;
		struct depth none = { 0 };

		query.instructions++;
		executed[pc]++;
		switch (BPF_CLASS(insn->code)) {
		case BPF_LD:
			r[to] = bound((u32)insn->imm | (u64)code[++pc].imm << 32);
			d[to] = none;
			break;
		case BPF_LDX:
			d[to] = d[from];
			r[to] = load(r[from] + insn->off, size, &d[to]);
			break;
		case BPF_ST:
		case BPF_STX:
			if (BPF_MODE(insn->code) == BPF_ATOMIC)
				shared_writes++; /* the rate limit's, whose result is not needed here */
			else if (BPF_CLASS(insn->code) == BPF_ST)
				save(r[to] + insn->off, size, insn->imm, none);
			else
				save(r[to] + insn->off, size, r[from], d[from]);
			break;
		case BPF_ALU:
		case BPF_ALU64:
			r[to] = compute(insn, r[to], operand);
			d[to] = deeper(BPF_OP(insn->code) == BPF_MOV ? none : d[to], has_register ? d[from] : none);
			break;
		default:
			if (BPF_OP(insn->code) == BPF_EXIT)
				return r[0];
			if (BPF_OP(insn->code) != BPF_CALL) {
				query.jumps += is_taken(insn, r[to], operand);
				pc += is_taken(insn, r[to], operand) ? insn->off : 0;
				break;
			}
			d[0] = none;
			r[0] = from ? call(pc + 1 + insn->imm, r, d, level + 1) : help(insn->imm, r, d);
		}
	}
}

int main(int count, char **paths)
{
	u64 code_size, shared_size, frames_size, total[8] = { 0 };
	u8 *frames;
	FILE *profile;

	if (count != 6 || !(profile = fopen(paths[5], "wb")))
		return 2;
	code = slurp(paths[1], &code_size);
	store = slurp(paths[2], &store_size);
	shared = slurp(paths[3], &shared_size);
	frames = slurp(paths[4], &frames_size);
	executed = calloc(1, code_size);
	own.context.ingress_ifindex = 1;
	/* The first half only warms the cache. */
	for (u64 at = 0, next, warm = 0; at < frames_size; at = next) {
		u64 verdict;

		if (!warm && (warm = at > frames_size / 2)) {
			memset(total, 0, sizeof(total));
			memset(executed, 0, code_size);
		}
		next = at + 2 + (frame_length = AT16(frames + at));
		memcpy(own.frame, frames + at + 2, frame_length);
		memset(depths, 0, sizeof(depths));
		memset(&query, 0, __builtin_offsetof(struct query, seen));
		verdict = call(0, (u64[6]){ 0, (u64)&own.context }, (struct depth[6]){ 0 }, 0);
		if (verdict != XDP_TX)
			continue;
		total[0]++, total[7] += query.jumps;
		total[1] += query.instructions, total[2] += query.lines, total[3] += query.pages;
		total[4] += query.deepest.chain, total[5] += query.misses, total[6] += query.deepest.waits;
	}
	for (int i = 0; i < 8; i++)
		printf("%llu ", total[i]);
	printf("%llu\n", shared_writes);
	return fwrite(executed, 1, code_size, profile) != code_size || fclose(profile);
}
