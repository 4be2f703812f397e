/* Integer types and unaligned access, for the kernel and native builds alike. */
#pragma once

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Hairpin's store and checksums assume a little-endian machine"
#endif

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef int s32;
typedef long long s64;

#define INLINE static inline __attribute__((always_inline, unused))
#ifndef QUICK
#define QUICK /* on a prototype: Python keeps the GIL during the call */
#endif
#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
#ifdef __bpf__
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define UNROLLED
#endif
/* Hides a value's history from the compiler, so that the check the verifier needs stays put. */
#define pinned(x) ({ __auto_type pinned_ = (x); __asm__ volatile("" : "+r"(pinned_)); pinned_; })

/* Told the truth about alignment, the BPF back end would access one byte at a time. */
#ifdef __bpf__
#define UNALIGNED
#else
#define UNALIGNED __attribute__((aligned(1)))
#endif
typedef u16 UNALIGNED any16;
typedef u32 UNALIGNED any32;
typedef u64 UNALIGNED any64;
#define AT16(p) (*(any16 *)(p))
#define AT32(p) (*(any32 *)(p))
#define AT64(p) (*(any64 *)(p))
#define exchange(at, a, b) ({ __auto_type first_ = at(a); at(a) = at(b); at(b) = first_; })

#define swap16(x) __builtin_bswap16(x)
#define swap32(x) __builtin_bswap32(x)
#define swap64(x) __builtin_bswap64(x)
