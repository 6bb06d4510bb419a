/*
 * The client's side of a splice (lib/splice.h), for routing by name and against SYN floods:
 *
 *   client            here                       agent (src/agent/tcp)             server
 *   SYN ───────────► cookie
 *   ACK, data ─────► to the agent ─────────────► holds them, and reads the name
 *                    makes it a SYN ◄─────────── gives one back ──────────────────► SYN
 *                    makes it an ACK (server.h) ◄────────────────────────────────── SYN-ACK
 *                    forwards ◄───────────────── gives back the rest ─────────────► data
 *
 * The agent only ever gives back the client's own frames, with a directive. Writes p->options, cookie and draft.
 */
#pragma once

#include "balancer/access/rate.h"
#include "balancer/agent.h"
#include "balancer/join/unwrap.h"
#include "balancer/tcp/reset.h"
#include "balancer/tcp/route.h"

/* A connection that the client has forgotten may still have a flow. The fast path would take the new one's segments for its. */
GLOBAL int suspect_flow(void)
{
	const struct packet *p = current_packet();
	struct flow *flow = enabled(FEATURE_SPLICE) && p ? flow_at(find_flow(TABLE_TCP_FLOWS, p->flow_hash, 0, NO_ENTRY)) : NULL;

	if (flow)
		flow->tcp.checked = 0;
	return 0;
}

INLINE int send_draft(struct xdp_md *ctx, struct packet *p)
{
	p->outcome = FORWARD_COOKIE;
	return write_answer(ctx, p) ? send_answer(ctx) : drop(p, DROP_NO_HEADROOM);
}

INLINE int go_without_agent(struct packet *p, const struct service *service, bool is_guarded)
{
	if (is_guarded && service->retry.drops_without_agent)
		return drop(p, DROP_NO_AGENT);
	if (service->routes_tcp && (service->drops_without_agent || !hash_to_server(p, service)))
		return drop(p, DROP_NO_AGENT);
	count_event(p, service->routes_tcp ? EVENT_NAMES_UNREAD : EVENT_INITIALS_UNCHECKED);
	return CONTINUE;
}

/* Returns CONTINUE if the SYN is to go to a server as it is. */
GLOBAL int gate_syn(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!has_cookies(service))
		return CONTINUE;

	bool is_guarded = service->retry.guards_tcp && is_retry_active(p, service);

	if (service->retry.guards_tcp)
		count_event(p, EVENT_INITIALS);
	if (!service->routes_tcp && !is_guarded)
		return CONTINUE;
	if (!agent_listens(ctx))
		return go_without_agent(p, service, is_guarded);
	if (p->is_fragment || !has_unicast_source(&p->in))
		return drop(p, p->is_fragment ? DROP_FRAGMENT : DROP_MALFORMED);
	if (enabled(FEATURE_LIMIT) && service->connection_debt && is_over_limit(false))
		return refuse_over_limit(p);
	if (!is_joined(service))
		suspect_flow();
	read_options(ctx);
	draft_cookie();
	return send_draft(ctx, p);
}

/* For a segment that may acknowledge a cookie, after its flow has been looked for. Returns CONTINUE if it does not. */
GLOBAL int hold_for_agent(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!has_cookies(service) || p->injected || (p->segment.flags & (TCP_SYN | TCP_ACK)) != TCP_ACK)
		return CONTINUE;

	/* The flow may be that of an earlier connection. The weaker the cookie's word, the more is left to the flow. */
	const struct flow *flow = flow_at(p->flow);
	__u32 behind = flow && !(flow->tcp.splice & SPLICE_AWAITS_SERVER) ? flow->tcp.server_next - p->segment.acknowledgement : ~0U;

	/* Clients reuse ports, so an ended flow gets only what acknowledges its last octet or its FIN. */
	if (flow && behind > 1 && yields_to_syn(flow))
		behind = ~0U;
	if (behind < NEAR)
		return CONTINUE;

	__u32 offset = offset_by_cookie(p->segment.acknowledgement - 1, p->segment.sequence);

	if (offset > COOKIE_WINDOW || (offset && behind < MOST_IN_FLIGHT))
		return CONTINUE;
	p->server = 0;
	if (p->is_fragment || !agent_listens(ctx))
		return drop(p, p->is_fragment ? DROP_FRAGMENT : DROP_NO_AGENT);
	finish_checksum_for_agent(ctx, p);
	return redirect_to_agent(ctx, p, LANE_SEGMENTS, HANDOFF_SEGMENT, service->routes_tcp ? HANDOFF_NEEDS_NAME : 0, offset, maglev_hash(p));
}

/* The segment is the first of its stream. It becomes the SYN that the client once sent, as far as the cookie has kept that. */
INLINE int become_syn(struct xdp_md *ctx, struct packet *p, const struct service *service)
{
	__u32 cookie = p->cookie = p->segment.acknowledgement - 1;
	__u32 window = read_window(ctx, p) << (cookie & COOKIE_SCALE) % NO_SCALE;

	/* A joined server makes the splice itself, and reads the cookie from where a SYN has nothing. */
	p->draft = bare_draft(TCP_SYN, p->segment.sequence - 1, is_joined(service) ? cookie : 0, window < 0xffff ? window : 0xffff);
	p->draft.options = (struct tcp_options){
		.timestamp = p->options.timestamp,
		.mss = mss_in_cookie(cookie),
		.scale = cookie & COOKIE_SCALE,
		.has_sack = !!(cookie & COOKIE_SACK),
		.has_timestamps = !!(cookie & COOKIE_TIMESTAMPS),
	};
	p->out.tuple = p->in.tuple;
	return pose_as_client(ctx) ? CONTINUE : drop(p, DROP_NO_HEADROOM);
}

/* Acknowledges all up to the end of this segment. The window's far edge stays where it was. */
INLINE int acknowledge(struct xdp_md *ctx, struct packet *p)
{
	__u32 cookie = p->segment.acknowledgement - 1, end = p->segment.sequence + p->segment.length;
	__u32 offset = offset_by_cookie(cookie, end), window = offset < COOKIE_WINDOW ? COOKIE_WINDOW - offset : 0;

	p->draft = bare_draft(TCP_ACK, cookie + 1, end, (cookie & COOKIE_SCALE) == NO_SCALE ? window : window >> SPLICE_SCALE);
	echo_timestamp(p, cookie);
	return send_draft(ctx, p);
}

/* The agent may have missed the server's answer. By now the connection may have ended, and a SYN would begin it again. */
GLOBAL int was_opened(void)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_SPLICE) || !p)
		return false;
	p->cookie = p->segment.acknowledgement - 1;
	recall_connections();
	if (!has_same_cookie(p, p->connections.current))
		return false;
	note_answer(p->cookie);
	return true;
}

/* For a segment from the tap. Returns CONTINUE if it is to be forwarded. */
GLOBAL int obey_agent(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_SPLICE) || !service)
		return CONTINUE;

	__u32 flags = p->directive.flags;

	if (is_joined(service) && !(hop_word(&p->last_hop) & MAC_BITS))
		*(__u64 *)&p->last_hop = gateway_or_default(&p->in.tuple.source);
	if (flags & DIRECTIVE_NAMED && !directed_server(p)) {
		p->outcome = flags & DIRECTIVE_UNMATCHED ? DROP_NO_ROUTE : DROP_NO_SERVER;
		p->flow = NO_ENTRY;
		return reset_client(ctx, p);
	}
	if (!(flags & (DIRECTIVE_SYN | DIRECTIVE_ACK)) || (flags & DIRECTIVE_SYN && !is_joined(service) && was_opened()))
		return CONTINUE;
	read_options(ctx);
	return flags & DIRECTIVE_SYN ? become_syn(ctx, p, service) : acknowledge(ctx, p);
}

/* Before a server is chosen. */
INLINE int gate_segment(struct xdp_md *ctx, const struct packet *p)
{
	if (!enabled(FEATURE_SPLICE) || came_from_server(p))
		return CONTINUE;
	return p->injected ? obey_agent(ctx) : is_syn(&p->in) ? gate_syn(ctx) : CONTINUE;
}
