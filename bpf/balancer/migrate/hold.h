/*
 * While a reload copies the tables (import.h), the old program and then the new one each see only their own. So for
 * those tenths of a second, a packet is dropped if the two could decide differently. Its sender will repeat it.
 */
#pragma once

#include "balancer/nat/allocate.h"

/* For a client's packet whose server has been chosen. */
INLINE bool needs_new_state(const struct packet *p)
{
	const struct server *server = configured(p, &servers, p->server);

	if (!server || !server->id)
		return false;
	if (p->opens || p->flow == NO_ENTRY || (translates(server) && !holds_port()))
		return true;

	/* The socket's latest handshake, which decides for an unknown CID, may have ended in the other tables. */
	return !is_tcp(p) && !p->long_header && p->socket.is_shared && p->outcome == FORWARD_FLOW && !p->learned_octets;
}

/* Whether the packet may be a reply on a flow that has not been copied yet. The host would answer it with a reset. */
INLINE bool may_be_early_reply(struct xdp_md *ctx, struct packet *p)
{
	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !has_port(bank_of(p->generation)->replying, p->in.tuple.source_port))
		return false;
	p->out.tuple = p->in.tuple;
	reverse(&p->out.tuple);
	return !is_port_of_host(ctx);
}

/* Returns CONTINUE or XDP_DROP. */
GLOBAL int hold_while_copying(struct xdp_md *ctx)
{
	const struct import_progress *import = lookup(&import_progress, 0);

	if (likely(!import || !import->deadline) || bpf_ktime_get_ns() >= import->deadline)
		return CONTINUE;

	struct packet *p = current_packet();

	if (!p || !(p->service ? needs_new_state(p) : may_be_early_reply(ctx, p)))
		return CONTINUE;
	return drop(p, DROP_RESIZING);
}
