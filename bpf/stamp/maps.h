/* What the programs of `stamp` share with each other and with user space (src/server/stamp). */
#pragma once

#include "lib/base.h"
#include "lib/metadata.h"

enum stamp_limit {
	MAX_KEYS = 4,
	MAX_MEMBERS = 1024,
	/* A nonce is the number of a block and then this many bits of a count within it. */
	BLOCK_BITS = 14,
};

/* The counts outlive a program, so append only. */
enum outcome {
	/* What became of a request for a cookie. */
	STAMPED,
	NOT_STAMPED,
	/* What became of a datagram. */
	BY_CID,
	BY_COOKIE,
	BY_HASH,
	DROPPED,
};

#define OUTCOME_SLOTS 16

/* One `listen` directive of nginx, which has a socket for each worker. Each gets programs of its own. */
struct listener {
	__u64 id;
	__u32 address[4];
	__u32 port;
	__u8 is_ipv6;
};

CONSTANT struct listener listener = {};

/* Puts the names in the object's BTF. */
CONSTANT enum outcome exported_outcome = 0;
CONSTANT enum stamp_limit exported_limit = 0;

/* How a stamp is laid out and encrypted. Numbers are read as if from big-endian octets. */
struct stamp_key {
	__u64 prefix; /* the first octet and the SID; 0 in an unused entry */
	__u32 nonce_bits;
	__u32 filler_bits; /* what the nonce leaves over of the 8 octets */
	__u32 cipher_length; /* how many octets are encrypted, counting back from the nonce's end */
	__u32 round_keys[44];
};

/* The first makes stamps. The others are from earlier runs, whose CIDs may still be in use. */
ARRAY(keys, struct stamp_key, MAX_KEYS);

/* By cookie. With `quic_bpf on` this is nginx's own map, to which it adds the sockets of each reload. */
MAP(sockets, SOCKHASH, __u64, __u64, MAX_MEMBERS, 0);

/* ---- State: carried from each program to the next. A change needs a new STATE_VERSION in src/server/record.ts. ---- */

/* A socket that issues CIDs. */
struct issuer {
	__u64 block;
	__u32 nonces_left;
	__u32 is_steered;
};

MAP(issuers, LRU_HASH, __u64, struct issuer, 8 * MAX_MEMBERS, 0);

/* The sockets that nginx opens at one start or reload are one generation. */
struct member {
	__u64 cookie;
	__u64 generation;
};

/* A ring, in the order of joining. */
ARRAY(members, struct member, MAX_MEMBERS);

struct membership {
	__u64 joined;
	__u64 generation;
	__u32 has_bound; /* a socket has bound the port since the last one joined */
	__u32 is_removed;
};

ARRAY(membership, struct membership, 1);

/* The socket that has a block of nonces. All listeners share these two maps, since they may share a key. */
struct lease {
	__u64 cookie;
	__u64 listener;
};

MAP(leases, LRU_HASH, __u64, struct lease, 65536, 0);

struct lease_cursor {
	__u64 next;
};

ARRAY(lease_cursor, struct lease_cursor, 1);

/* On a wildcard listener: a hash of the address that each stamp was first sent to. */
MAP(destinations, LRU_HASH, __u64, __u64, SIZED_AT_LOAD, 0);

PER_CPU(counts, __u64, OUTCOME_SLOTS);

INLINE void count(enum outcome outcome)
{
	__u64 *counter = lookup(&counts, outcome);

	/* A datagram may interrupt a system call on the same CPU, but the two count different outcomes. */
	if (counter)
		++*counter;
}

/* Any of the programs may outlive the others, so each holds what a later `stamp` takes over. */
INLINE void hold_state(void)
{
	__u64 key = 0;

	hold_metadata();
	if (!never)
		return;
	lookup(&keys, 0);
	lookup(&members, 0);
	lookup(&membership, 0);
	lookup(&lease_cursor, 0);
	lookup(&counts, 0);
	bpf_map_lookup_elem(&issuers, &key);
	bpf_map_lookup_elem(&leases, &key);
}

/* The kernel counts its cookies up from 1, and a stamp's first octet holds a length. */
INLINE bool is_cookie(__u64 value)
{
	return value >> 56 == 0;
}
