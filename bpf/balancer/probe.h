/*
 * Under direct return, health probes take the same path to a server as a client's packets. The agent
 * injects them with a directive that names the server.
 */
#pragma once

#include "balancer/parse/listener.h"
#include "balancer/parse/quic.h"

INLINE bool is_probe(const struct packet *p)
{
	return enabled(FEATURE_PROBES) && p->injected && p->directive.flags & DIRECTIVE_PROBE;
}

INLINE void route_probe(struct packet *p)
{
	p->server = p->directive.server;
	p->outcome = FORWARD_PROBE;
	p->tunnel = (struct join_header){ .kind = JOIN_TAKE };
}

GLOBAL int queue_probe_answer(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_PROBES) || !p)
		return 0;

	struct probe_answer *answer = &p->probe_answer;
	__u64 start = p->payload_offset, end = payload_end(p);

	answer->service = p->in.tuple.source;
	answer->service_port = p->in.tuple.source_port;
	answer->tcp = is_tcp(p);
	answer->length = p->in.payload_length < MAX_PROBE_ANSWER ? p->in.payload_length : MAX_PROBE_ANSWER;
	REPEAT(i, MAX_PROBE_ANSWER / 8)
		((__u64 *)answer->payload)[i] = read_word(ctx, start + 8 * i, end);

	/* If the agent falls behind, the oldest answer makes room. */
	return bpf_map_push_elem(&probe_answers, answer, BPF_EXIST);
}

/*
 * With direct return the answer comes from the service's address. The host would discard it if that
 * address is its own, so it is queued for the agent. Returns CONTINUE for any other packet.
 */
GLOBAL int take_probe_answer(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_PROBES) || !p)
		return CONTINUE;

	__u32 service = find_service(p, &p->in.tuple.source, p->in.tuple.source_port);

	if (!service)
		return CONTINUE;
	queue_probe_answer(ctx);
	p->service = service;
	return drop(p, AGENT_PROBE_ANSWER);
}
