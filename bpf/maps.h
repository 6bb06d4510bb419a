#pragma once

#include "shared.h"

CONSTANT struct settings settings = {};
CONSTANT struct port_filter ports = {};

#define enabled(feature) (settings.features & (feature))

/* Configuration. Slot 0 of services and servers is "none". */
ARRAY(listeners, struct listener, SIZED_AT_LOAD);
ARRAY(services, struct service, SIZED_AT_LOAD);
ARRAY(servers, struct server, SIZED_AT_LOAD);
ARRAY(maglev, struct maglev_row, SIZED_AT_LOAD);
ARRAY(shortcuts, struct shortcut_set, SIZED_AT_LOAD);
ARRAY(manifest, struct manifest_page, SIZED_AT_LOAD);

/* State. */
ARRAY(flows, struct flow, SIZED_AT_LOAD);
ARRAY(learned_cids, struct learned_cid, SIZED_AT_LOAD);
ARRAY(translations, struct translation, SIZED_AT_LOAD);
ARRAY(admissions, struct lease, SIZED_AT_LOAD);
ARRAY(runtime, struct runtime, 1);
ARRAY(service_states, struct service_state, SERVICE_SLOTS);
ARRAY(server_states, struct server_state, SERVER_SLOTS);
PER_CPU(service_counts, struct service_counters, SIZED_AT_LOAD);
PER_CPU(server_counts, struct server_counters, SIZED_AT_LOAD);
MAP(moved_hops, HASH, __u64, struct moved_hop, 256, 0);
MAP(agent_sockets, XSKMAP, __u32, __u32, MAX_LINKS * MAX_QUEUES, 0);

struct {
	__uint(type, BPF_MAP_TYPE_QUEUE);
	__uint(max_entries, 1024);
	__uint(value_size, sizeof(struct trace_record));
} trace_records SEC(".maps");

struct lease_lock {
	struct bpf_spin_lock lock;
};

#define LEASE_LOCKS 1024
MAP(lease_locks, ARRAY, __u32, struct lease_lock, LEASE_LOCKS, 0);

/*
 * User space finds these maps through the program, and a program holds only the maps that its code
 * names. The verifier counts this use before it finds that the branch is dead.
 */
INLINE void hold_maps(void)
{
	if (!settings.table_mask)
		element(&manifest, 0);
}

/* Types that user space needs and no map has. */
struct exported_types {
	enum limit limit;
	enum feature feature;
	enum outcome outcome;
	enum event event;
	enum agent_count agent_count;
	enum probe probe;
	struct handoff handoff;
	struct trace_record trace_record;
};

CONSTANT struct exported_types exported_types = {};
