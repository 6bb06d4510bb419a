/* The sizes and types that the other layouts build on. */
#pragma once

#include "lib/address.h"
#include "lib/port_groups.h"
#include "lib/quic.h"

enum limit {
	BANKS = 2,
	MAX_LINKS = 16,
	MAX_AGENT_SOCKETS = 4096,
	SIGHTING_ROWS = 1 << 19,
	MAX_MACS = 8,
	MAX_VERSIONS = 8,
	WAYS = 16, /* entries in a set, and ports in a block */
	RANKED_SERVERS = 4,
	LONGEST_ROLL = 32,
	PORT_ROW_WAYS = 4,
	ACCESS_EDGES = 6,
	ACCESS_SIEVE_SHIFT = 4,
	DEBT_SETS = 1 << 16,
	DEBT_WAYS = 4,
	DEBT_FRACTION_BITS = 20,
	SEARCH_PREFIXES = 1 << 16,
	OPENINGS = 1 << 17,
	RESERVATIONS = 1024,
	MAX_REPLY_ROUTES = 4096,
	AGENT_THREADS = 16,
	IMPORT_BATCH = 4096,
	MAX_PROBE_ANSWER = 1504,
	COOKIE_WINDOW = 8192, /* what a TCP client may send before it has a server */
	ANSWERED_SYNS = 1 << 17,
	/* Over twice what one configuration may hold, as a reload never reuses a live slot. */
	SERVICE_SLOTS = 8200,
	SERVER_SLOTS = 41000,
	OUTCOME_SLOTS = 48,
	EVENT_SLOTS = 16,
	AGENT_COUNT_SLOTS = 15,
	TRACED_TCP = 2,
	LISTENER_LOOPBACK = 0x8000,
};

/* Each has its own hash tables and its own verdict on a server. */
enum transport {
	TRANSPORT_UDP,
	TRANSPORT_TCP,
	TRANSPORTS,
};

/* A neighbour. One aligned word, so that it can be replaced while packets read it. */
struct hop {
	__u8 mac[ETH_ALEN];
	__u16 via; /* link slot << 12 | VLAN id */
} __attribute__((aligned(8)));
