/* The few BPF helpers and map declarations in use; the compiler ships no libbpf headers. */
#pragma once
#include <linux/bpf.h>
#include "types.h"

#define SEC(name) __attribute__((section(name), used))
#define MAP_NUMBER(name, value) int(*name)[value]
#define MAP_TYPE(name, type) __typeof__(type) *name
#define HELPER(result, name, ...) \
	static result (*const bpf_##name)(__VA_ARGS__) __attribute__((unused)) = (void *)BPF_FUNC_##name

HELPER(void *, map_lookup_elem, void *map, const void *key);
HELPER(u64, jiffies64, void);
HELPER(u64, ktime_get_coarse_ns, void);
HELPER(u64, ktime_get_ns, void);
HELPER(long, ringbuf_output, void *ring, void *data, u64 size, u64 flags);
HELPER(long, fib_lookup, void *ctx, struct bpf_fib_lookup *params, int size, u32 flags);
HELPER(long, tail_call, void *ctx, void *programs, u32 key);
HELPER(u64, xdp_get_buff_len, struct xdp_md *ctx);
HELPER(long, xdp_adjust_tail, struct xdp_md *ctx, int delta);
HELPER(long, skb_change_tail, struct __sk_buff *skb, u32 length, u64 flags);
HELPER(long, skb_pull_data, struct __sk_buff *skb, u32 length);
HELPER(long, l4_csum_replace, struct __sk_buff *skb, u32 offset, u64 from, u64 to, u64 flags);
HELPER(long, redirect, u32 ifindex, u64 flags);
