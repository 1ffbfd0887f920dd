// What a translated kernel and the library that schedules its threads agree on.
#pragma once

typedef unsigned u32;
typedef unsigned long long u64;

// Why a thread has stopped.
enum Reason { READY, ENDED, AT_BARRIER, AT_WARP, TRAPPED, MISALIGNED };

// The head of a thread's frame, which also holds its local memory and the registers that outlive a pause.
struct Thread {
    u32 index[3], lane, resume, carry;
    u32 shown, mask;  // What it brings to a shuffle or a vote, and the lanes that take part.
    enum Reason reason;
};

struct Block {
    u32 index[3], shape[3], grid[3];
    u32 shown[32];  // By the lanes of the warp that is running.
    char *shared, *data;
};

typedef enum Reason Step(struct Thread*, struct Block*, void** arguments);

struct Code {
    Step* step;
    u64 frame_bytes, shared_bytes, pauses;
};
