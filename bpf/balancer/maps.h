#pragma once

#include "balancer/shared.h"

CONSTANT struct settings settings = {};
CONSTANT struct port_filter ports = {};

/* A variable, because reading it takes no lookup. */
struct banks banks SEC(".data.banks") = {};

#define enabled(feature) (settings.features & (feature))

/* Configuration. Slot 0 of services and servers is "none". */
BANKED(listeners, struct listener);
BANKED(listen_slots, struct address);
BANKED(services, struct service);
BANKED(servers, struct server);
BANKED(heirs, struct heir);
BANKED(availability, struct server_use);
BANKED(nat_sources, struct nat_source);
BANKED(port_blocks, struct port_block);
BANKED(access_nodes, struct access_node);
BANKED(port_groups, struct port_group_row);
BANKED(rankings, struct maglev_row);
ARRAY(maglev, struct maglev_row, SIZED_AT_LOAD);
ARRAY(recent_flows, struct filter_word, SIZED_AT_LOAD);
ARRAY(import_progress, struct import_progress, 1);
ARRAY(route_counts, struct route_count, SIZED_AT_LOAD);
ARRAY(name_notes, struct named_record, AGENT_THREADS);
ARRAY(manifest, struct manifest_page, SIZED_AT_LOAD);

/* State. */
ARRAY(flow_tags, struct tags, SIZED_AT_LOAD);
ARRAY(flows, struct flow, SIZED_AT_LOAD);
ARRAY(spliced_flows, struct spliced_flow, SIZED_AT_LOAD);
ARRAY(cookie_states, struct cookie_state, SIZED_AT_LOAD);
ARRAY(answered_syns, struct answered_syn, SIZED_AT_LOAD);
ARRAY(nat_ports, struct port_row, SIZED_AT_LOAD);
ARRAY(port_hands, struct port_hands, SERVER_SLOTS);
ARRAY(learned_cids, struct record_set, SIZED_AT_LOAD);
ARRAY(exceptions, struct exception_row, SIZED_AT_LOAD);
ARRAY(openings, struct opening, SIZED_AT_LOAD);
ARRAY(handshakes, struct record_set, SIZED_AT_LOAD);
ARRAY(admissions, struct record_set, SIZED_AT_LOAD);
ARRAY(searches, struct record_set, SIZED_AT_LOAD);
ARRAY(search_prefixes, struct spending, SIZED_AT_LOAD);
ARRAY(search_services, struct searched_service, SERVICE_SLOTS);
ARRAY(search_servers, struct searched_server, SERVER_SLOTS);
ARRAY(recent_initials, struct sighting_row, SIZED_AT_LOAD);
ARRAY(source_debts, struct debt_set, SIZED_AT_LOAD);
ARRAY(reservations, struct reservation, RESERVATIONS);
ARRAY(runtime, struct runtime, 1);
ARRAY(service_states, struct service_state, SERVICE_SLOTS);
ARRAY(server_states, struct server_state, SERVER_SLOTS);
PER_CPU(service_counts, struct service_counters, SIZED_AT_LOAD);
PER_CPU(server_counts, struct server_counters, SIZED_AT_LOAD);
PER_CPU(tcp_by_service, struct service_counters, SIZED_AT_LOAD);
PER_CPU(tcp_by_server, struct server_counters, SIZED_AT_LOAD);
PER_CPU(reclaim_counts, struct reclaim_counters, SIZED_AT_LOAD);
PER_CPU(kernel_handoffs, struct kernel_handoffs, 1);
PER_CPU(relay_wrappers, struct relay_wrapper, 1);
ARRAY(agent_handoffs, struct agent_handoffs, 1);
MAP(fragment_routes, LRU_HASH, struct datagram_key, struct fragment_route, FRAGMENT_ROUTES, 0);
MAP(moved_hops, HASH, __u64, struct moved_hop, 256, 0);
MAP(reply_routes, LPM_TRIE, struct route_key, struct reply_route, MAX_REPLY_ROUTES, BPF_F_NO_PREALLOC);
MAP(agent_sockets, XSKMAP, __u32, __u32, MAX_AGENT_SOCKETS, 0);
MAP(agent_queues, HASH, struct agent_queue, __u32, MAX_AGENT_SOCKETS / LANE_COUNT, 0);

QUEUE(trace_records, struct trace_record, 1024);
QUEUE(traced_names, struct named_record, SIZED_AT_LOAD);
QUEUE(probe_answers, struct probe_answer, SIZED_AT_LOAD);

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
	if (!settings.ticks_per_second) {
		lookup(&manifest, 0);
		lookup(&agent_handoffs, 0);
		lookup(&route_counts, 0);
	}
}

/* Types that user space needs and no map has. */
struct exported_types {
	enum limit limit;
	enum feature feature;
	enum outcome outcome;
	enum event event;
	enum agent_count agent_count;
	enum transport transport;
	enum table table;
	enum grade grade;
	enum quic_state quic_state;
	enum quic_flag quic_flag;
	enum tcp_state tcp_state;
	enum availability availability;
	enum directive_flag directive_flag;
	enum search_state search_state;
	enum search_step search_step;
	enum resets resets;
	enum import_kind import_kind;
	enum lane lane;
	enum handoff_kind handoff_kind;
	enum handoff_flag handoff_flag;
	struct handoff handoff;
	struct directive directive;
	struct trace_record trace_record;
};

CONSTANT struct exported_types exported_types = {};
