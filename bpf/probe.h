/*
 * Health probes take the same path to a server as a client's packets. Both CIDs of a probe are the
 * 8 octets of server_state.probe_sent, which start with the server's slot.
 */
#pragma once

#include "listener.h"
#include "quic.h"

INLINE bool is_probe(struct xdp_md *ctx, const struct packet *p)
{
	return enabled(FEATURE_PROBES) && p->injected && long_header_version(ctx, p) == bpf_htonl(PROBE_VERSION);
}

INLINE void route_probe(struct packet *p)
{
	p->server = p->cid[0] & 0xffff;
	p->outcome = FORWARD_PROBE;
}

/*
 * With direct return the answer comes from the service's address. The host would discard it if that
 * address is its own, so it is recorded here. Returns CONTINUE for any other datagram.
 */
GLOBAL int take_probe_answer(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_PROBES) || !p)
		return CONTINUE;
	read_any_dcid(ctx);

	__u32 service = find_service(&p->in.tuple.source, p->in.tuple.source_port);
	struct server_state *state = element(&server_states, p->cid[0] & 0xffff);

	if (!service || !state || !p->long_header || long_header_version(ctx, p))
		return CONTINUE;
	if (p->cid[0] == state->probe_sent)
		state->probe_answered = p->cid[0];
	p->service = service;
	return drop(p, AGENT_PROBE_ANSWER);
}
