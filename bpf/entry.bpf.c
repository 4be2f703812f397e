// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * What is attached to an interface. Some drivers drop the link whenever their program is replaced,
 * so a new store changes only where this one leads. With a constant key the JIT makes it a jump.
 */
#include "kernel.h"

char hp_license[] SEC("license") = "Dual MIT/GPL";

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_PROG_ARRAY);
	MAP_NUMBER(max_entries, 1);
	MAP_NUMBER(key_size, sizeof(u32));
	MAP_NUMBER(value_size, sizeof(u32));
} hp_next SEC(".maps");

SEC("xdp.frags")
int hairpin_xdp(struct xdp_md *ctx)
{
	bpf_tail_call(ctx, &hp_next, 0);
	/* The kernel empties the array once nothing holds it open or pinned. tc then answers. */
	return XDP_PASS;
}
