/* What the workers' program shares with user space (src/server/workers). */
#pragma once

#include "lib/base.h"

enum workers_limit {
	MAX_WORKERS = 1024,
};

/* What became of a datagram: exactly one for each. The counts outlive a program, so append only. */
enum outcome {
	BY_CID,
	BY_PIN, /* by an entry of `affinities`; `workers status` prints this name */
	NEW_CONNECTION,
	BY_HASH,
	REFUSED,
};

#define OUTCOME_SLOTS 16

struct settings {
	__u32 worker_count;
	__u32 config_shift;
	__u16 cid_configs[8]; /* by first CID octet >> config_shift; 0: none */
	__u8 worker_octets[8]; /* likewise: where the CID holds the worker's number; 0: the SID tells */
	__u8 proxy_protocol;
	__u8 has_nonces; /* in every config, so the octets that count tell connections apart */
};

CONSTANT struct settings settings = {};

/* Puts the names in the object's BTF. */
CONSTANT enum outcome exported_outcome = 0;

/* ---- State: carried from each program to the next. A change needs a new STATE_VERSION in src/server/record.ts. ---- */

/* By worker number. The kernel empties an entry when its socket closes. */
MAP(sockets, REUSEPORT_SOCKARRAY, __u32, __u64, MAX_WORKERS, 0);

struct worker_slot {
	__u64 cookie; /* of the socket that the rest describes */
	__u64 connections;
	__u32 draining;
	__u32 pid;
};

ARRAY(worker_slots, struct worker_slot, MAX_WORKERS);

struct affinity {
	__u64 time;
	__u32 worker;
};

MAP(affinities, LRU_HASH, __u64, struct affinity, 65536, 0);
PER_CPU(counts, __u64, OUTCOME_SLOTS);
