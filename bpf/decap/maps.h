/* What decap shares with user space (src/server/decap). Addresses are IPv6, or IPv4 as ::ffff:a.b.c.d. */
#pragma once

#include "lib/address.h"
#include "lib/port_groups.h"

/* What became of a frame: exactly one for each. The counts outlive a program, so append only. */
enum outcome {
	UNWRAPPED_DATAGRAM,
	UNWRAPPED_ICMP,
	PASSED_OTHER,
	PASSED_OTHER_HOST,
	PASSED_UNKNOWN_SOURCE,
	PASSED_UNKNOWN_SERVICE,
	PASSED_MALFORMED,
	DROPPED_CONGESTED,
	DROPPED_INTERNAL,
	UNWRAPPED_SEGMENT,
	UNWRAPPED_FRAGMENT,
};

#define OUTCOME_SLOTS 32

/* Puts the names in the object's BTF. */
CONSTANT enum outcome exported_outcome = 0;

struct prefix {
	__u32 length;
	__be32 address[4];
};

struct endpoint {
	__be32 address[4]; /* 0.0.0.0 and :: stand for all of their family */
	__be16 port;
	__u16 padding;
};

struct tunnel {
	__be16 gue_port; /* 0: ipip */
	__u8 takes_udp;
	__u8 takes_tcp;
};

/* See mss.h. */
struct tunnelled_syn {
	__u16 mss;
	__u16 overhead;
};

/* A SYN-ACK follows its SYN at once. If it is lost, the client sends the SYN again. */
#define TUNNELLED_SYNS 16384

/* A bit for each port of any `gue` service, so that other UDP traffic costs no hash lookup. */
CONSTANT __u8 gue_ports[65536 / 8] = {};

CONSTANT __u8 has_port_ranges = 0;

MAP(balancers, LPM_TRIE, struct prefix, __u8, SIZED_AT_LOAD, BPF_F_NO_PREALLOC);
MAP(own_addresses, HASH, struct endpoint, __u8, SIZED_AT_LOAD, 0);
MAP(services, HASH, struct endpoint, struct tunnel, SIZED_AT_LOAD, 0);
/* For later fragments, which show no port. The key's port is that of `gue`, or 0. */
MAP(service_addresses, HASH, struct endpoint, __u8, SIZED_AT_LOAD, 0);
MAP(tunnelled_syns, LRU_HASH, struct tuple, struct tunnelled_syn, TUNNELLED_SYNS, 0);
ARRAY(port_groups, struct port_group_row, SIZED_AT_LOAD);
PER_CPU(counts, __u64, OUTCOME_SLOTS);
