/*
 * What differs between the kernel and a native build. The includer defines `ctx_t`.
 *
 * Returns are dear on CPUs with return-thunk mitigations, so the common paths are INLINE and call
 * no helper. A STAGE is a global function, which the verifier checks once however often it is called.
 */
#pragma once
#include "work.h"

#define masked(x, mask) pinned(pinned((u64)(x)) & (mask))
/* Knowing its range, the compiler would drop a loop's constant bound, which Linux 6.1 needs. */
#define loop_limit(x) pinned((u64)(x))
/* Spares the caller's test for null, which the verifier would have to follow both ways. */
#define not_null(x) ({ __auto_type sure_ = (x); if (!sure_) __builtin_unreachable(); sure_; })
/* Read from memory, where the verifier tracks nothing: the paths that led here become one. */
#define fresh(x) (*(volatile __typeof__(x) *)&(x))

#ifdef __bpf__
#include "kernel.h"

#define STAGE __attribute__((noinline))

/* bpf_fib_lookup is open to GPL-compatible programs only. */
char hp_license[] SEC("license") = "Dual MIT/GPL";

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	MAP_NUMBER(max_entries, 2);
	MAP_NUMBER(key_size, sizeof(u32));
	MAP_NUMBER(value_size, sizeof(struct work));
} hp_work SEC(".maps");

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_RINGBUF);
	MAP_NUMBER(max_entries, 1 << 20);
} hp_trace SEC(".maps");

/* The kernel turns lookups in arrays into a dozen instructions. */
INLINE void *element(void *map, u32 key)
{
	return bpf_map_lookup_elem(map, &key);
}

/* One instruction, which the loader fills in: see abi.h. */
#define bound_number(mark)                                              \
	({                                                              \
		u64 bound_;                                             \
		__asm__ volatile("%0 = %1 ll" : "=r"(bound_) : "i"(mark)); \
		bound_;                                                 \
	})
#define bound(type, mark) not_null((type)bound_number(mark))

/* A STAGE must seem to use `ctx`, or the compiler stops passing it and the verifier objects. */
#define work_of(ctx) ((void)pinned(ctx), (struct work *)element(&hp_work, TIER))
#define shared_of(ctx) ((void)(ctx), bound(struct hp_shared *, HP_MARK_SHARED))

/* The coarse clock moves only on a tick, and the count of ticks can be read without a call. */
INLINE u64 coarse_clock(struct work *w)
{
	u64 tick = bpf_jiffies64();

	if (unlikely(tick != w->tick)) {
		w->tick = tick;
		w->clock = bpf_ktime_get_coarse_ns();
	}
	return w->clock;
}

#define fine_clock() bpf_ktime_get_ns()
#define emit_sample(w) bpf_ringbuf_output(&hp_trace, &(w)->event, sizeof((w)->event), 0)

/* Spelt out, because the verifier refuses any arithmetic that a compiler might do on `ctx`. */
#define context_field(type, ctx, field)                                \
	({                                                             \
		type field_;                                           \
		__asm__ volatile("%0 = *(u32 *)(%1 + %2)"              \
				 : "=r"(field_)                        \
				 : "r"(ctx), "i"(__builtin_offsetof(ctx_t, field))); \
		field_;                                                \
	})
#define context_word(ctx, field) context_field(u64, ctx, field)
#define packet_start(ctx) context_field(u8 *, ctx, data)
#define packet_end(ctx) context_field(u8 *, ctx, data_end)

#else
#include <time.h>

#define STAGE static __attribute__((unused))

INLINE u64 read_clock(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

#define work_of(ctx) ((struct work *)(ctx)->work)
#define shared_of(ctx) ((ctx)->shared)
#define coarse_clock(w) ((void)(w), read_clock(CLOCK_MONOTONIC_COARSE))
#define fine_clock() read_clock(CLOCK_MONOTONIC)
#define packet_start(ctx) ((ctx)->message)
#define packet_end(ctx) ((ctx)->message + (ctx)->length)
#endif

INLINE const struct hp_settings *settings_of(ctx_t *ctx)
{
	const struct hp_shared *shared = shared_of(ctx);

	return &shared->settings[masked(fresh(shared->live), 1)];
}

INLINE u32 unix_time(ctx_t *ctx, struct work *w)
{
	return (coarse_clock(w) + shared_of(ctx)->clock_offset) / 1000000000;
}

#define has_bytes(at, size, end) likely(pinned((at) + (size)) <= (end))

/* `size` bytes of the packet at `base + offset`, or null if it ends sooner. */
INLINE u8 *bytes_at(u8 *base, u64 offset, u64 size, const u8 *end)
{
	u8 *at = pinned(base + offset);

	return has_bytes(at, size, end) ? not_null(at) : 0;
}

INLINE u8 *message_of(ctx_t *ctx, const struct work *w)
{
	return packet_start(ctx) + masked(fresh(w->dns_at), 127);
}
