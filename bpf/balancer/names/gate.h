/*
 * Routing by name: decides which datagrams go to the agent, which reads the ClientHello and sends
 * them back with a server. quic/handshake.h keeps the rest of the handshake there.
 * Writes p->handoff_flags.
 */
#pragma once

#include "balancer/retry/handoff.h"

/* Files a handshake in a version that we cannot read apart from the one that follows Version Negotiation. */
#define UNKNOWN_VERSION_SALT 0x5bd1e9955bd1e994

/*
 * For a datagram that choose_server() takes for a later part of a handshake. If its DCID is new, it may
 * as well begin the socket's next connection, for another name. Only decrypting it can tell.
 */
GLOBAL int may_be_another_connection(void)
{
	const struct packet *p = current_packet();
	const struct record *record = p ? record_at(TABLE_HANDSHAKES, p->handshake) : NULL;

	if (!record || (record->lease.state == HANDSHAKE_BEGUN && has_first_dcid(p, record)))
		return false;

	__u32 began = slot_of_id(p, record->handshake.server);

	if (p->scid_length >= DISTINCT_SCID_LENGTH && p->outcome == FORWARD_CID && p->server == began)
		return false;
	return (__u32)recall_cid(p->cid_length) != began;
}

INLINE int take_back_from_agent(struct packet *p)
{
	__u32 flags = p->directive.flags;

	if (flags & DIRECTIVE_LATER)
		p->may_open = false;
	if (flags & DIRECTIVE_UNMATCHED)
		return drop(p, DROP_NO_ROUTE);
	if (flags & DIRECTIVE_NAMED && !directed_server(p))
		return drop(p, DROP_NO_SERVER);
	return CONTINUE;
}

/* A DCID that names a server of some group must not stand in for the name that nobody has read. */
INLINE int route_without_name(struct packet *p, const struct service *service)
{
	p->directive.server = hash_to_server(p, service);
	p->server = 0;
	if (service->drops_without_agent || !p->directive.server)
		return drop(p, DROP_NO_AGENT);
	count_event(p, EVENT_NAMES_UNREAD);
	return CONTINUE;
}

/* For long headers. `action` is that of the Retry gate, and the result means the same. */
GLOBAL int names_gate(struct xdp_md *ctx, int action)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_NAMES) || !service)
		return action;
	p->handoff_flags = 0;
	if (!service->has_routes || action == XDP_DROP)
		return action;
	if (p->injected)
		return take_back_from_agent(p);

	enum long_header_type type = long_header_type(read_payload(ctx, p, p->payload_offset));

	if (type == TYPE_UNKNOWN)
		p->handshake_hash ^= UNKNOWN_VERSION_SALT;
	if (type == TYPE_UNKNOWN || !p->may_open)
		return action;

	/*
	 * An Initial without a token will only get a Retry, so it needs no server. The agent keeps it, in case the
	 * Initial after the Retry is lost.
	 */
	if (action == XDP_REDIRECT && type == TYPE_INITIAL && !field_after(ctx, p, long_header_scid(ctx, p)).length) {
		p->handoff_flags = HANDOFF_NEEDS_NAME;
		return action;
	}

	choose_server(p);
	if (!p->opens && !may_be_another_connection())
		return action;
	if (action == XDP_REDIRECT) {
		p->handoff_flags = HANDOFF_NEEDS_NAME;
		return action;
	}
	if (type == TYPE_INITIAL && p->in.payload_length < MIN_QUIC_DATAGRAM) {
		p->server = 0;
		return p->opens ? drop(p, DROP_SHORT_INITIAL) : CONTINUE;
	}
	if (!agent_listens(ctx))
		return p->opens ? route_without_name(p, service) : CONTINUE;
	p->handoff_flags = HANDOFF_NEEDS_NAME | HANDOFF_UNCHECKED;
	return XDP_REDIRECT;
}
