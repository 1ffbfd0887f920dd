// PTX's types, and the operations that are too long to write out in each translated kernel.
// It includes no system header, which would double the time to compile a small kernel.
#include "thread.h"

typedef _Bool pred;
typedef unsigned char u8, b8;
typedef unsigned short u16, b16;
typedef u32 b32;
typedef u64 b64;
typedef unsigned __int128 u128;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;

#define INLINE static inline __attribute__((always_inline))

INLINE f32 as_f32(u32 bits) { return (union { u32 bits; f32 value; }){bits}.value; }
INLINE f64 as_f64(u64 bits) { return (union { u64 bits; f64 value; }){bits}.value; }
INLINE u32 bits_of_f32(f32 value) { return (union { f32 value; u32 bits; }){value}.bits; }
INLINE u64 bits_of_f64(f64 value) { return (union { f64 value; u64 bits; }){value}.bits; }

INLINE f32 flush(f32 x) { return __builtin_expect(__builtin_fabsf(x) < 0x1p-126f, 0) ? x * 0 : x; }
static inline f64 saturate(f64 x) { return x > 1 ? 1 : x > 0 ? x : 0; }

static inline long double clamp(long double x, long double least, long double most) {
    return x != x ? 0 : x < least ? least : x > most ? most : x;
}

// The rounding field of x86's MXCSR.
enum { DOWN = 0x2000, UP = 0x4000, TO_ZERO = 0x6000 };
static volatile u64 unknown_zero;
#define ROUNDED(mode, type, name, expression)     \
    u32 usual = __builtin_ia32_stmxcsr();         \
    __builtin_ia32_ldmxcsr(usual | mode);         \
    volatile type name = expression;              \
    __builtin_ia32_ldmxcsr(usual);

static inline u64 reverse(u64 bits) {
    u64 result = 0;
    for (int k = 0; k < 64; ++k) result |= (bits >> k & 1) << (63 - k);
    return result;
}

static inline u64 ones(u32 count) { return count < 64 ? (1ull << count) - 1 : ~0ull; }

// A signed source arrives with its sign extended.
static inline u64 extract(s128 source, u32 first, u32 count, pred is_signed) {
    s128 rest = source >> (first < 64 ? first : 64);
    pred negative = is_signed && count && rest >> (count < 64 ? count - 1 : 63) & 1;
    return negative ? rest | ~ones(count) : rest & ones(count);
}

static inline u64 insert(u64 field, u64 base, u32 first, u32 count) {
    return first < 64 ? (base & ~(ones(count) << first)) | (field & ones(count)) << first : base;
}

static inline u32 permute(u64 bytes, u32 choices) {
    u32 result = 0;
    for (int k = 0; k < 4; ++k, choices >>= 4) {
        s8 byte = bytes >> 8 * (choices & 7);
        result |= (u32)(u8)(choices & 8 ? byte >> 7 : byte) << 8 * k;
    }
    return result;
}

// The lane that a shuffle reads, or -1 if that is out of range. UP is the constant from above.
enum { BFLY, IDX };
INLINE int source_lane(int mode, int lane, int given, int limits) {
    int segment = limits >> 8 & 31, first = lane & segment, limit = first | (limits & 31 & ~segment);
    given &= 31;
    if (mode == UP) return lane - given >= limit ? lane - given : -1;
    int from = mode == DOWN ? lane + given : mode == BFLY ? lane ^ given : first | (given & ~segment);
    return from <= limit ? from : -1;
}

// A lane that takes no part has no defined value, and gives NaN.
INLINE u32 shown_by(struct Thread* thread, struct Block* block, int from) {
    return from < 0 ? thread->shown : thread->mask >> from & 1 ? block->shown[from] : ~0u;
}

static inline u32 ballot(struct Thread* thread, struct Block* block) {
    u32 votes = 0;
    for (int lane = 0; lane < 32; ++lane) votes |= (block->shown[lane] & 1) << lane;
    return votes & thread->mask;
}
