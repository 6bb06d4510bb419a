/* Counts evicted flows by how long they had been idle. Short times tell the operator that live connections are at risk. */
#pragma once

#include "balancer/state/table.h"

/* For a flow that is about to lose its entry or its NAT port. `word` is the lease that it had. */
GLOBAL int count_reclaimed(__u32 id, __u64 word)
{
	const union lease_word had = { .word = word };

	if (had.lease.grade != GRADE_PROVEN)
		return 0;

	const struct packet *p = current_packet();
	const struct flow *flow = flow_at(id);
	const struct server *server = p && flow ? server_with_id(p, flow->server) : NULL;
	const struct service *service = server ? configured(p, &services, server->service) : NULL;
	struct reclaim_counters *counters = service ? lookup(&reclaim_counts, server->id & 0xffff) : NULL;
	__u64 idle = idle_at(word, now());

	/* A flow that lost its NAT port earlier was counted at that time. */
	if (!counters || idle >= (seconds(had.lease.timeout) ?: idle_timeout(p, service)) ||
	    (translates(server) && !flow->port_record))
		return 0;
	counters->idle_ms += idle * 1000 / settings.ticks_per_second;
	if (idle < seconds(10))
		counters->under_10s++;
	else if (idle < seconds(30))
		counters->under_30s++;
	else if (idle < seconds(60))
		counters->under_60s++;
	else if (idle < seconds(120))
		counters->under_120s++;
	else
		counters->longer++;
	return 0;
}
