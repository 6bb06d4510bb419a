/*
 * The balancer's data plane:
 *
 *   parse -> service? -> allowed? -> Retry gate -> choose a server -> track the flow -> forward
 *               | no                     | needs a token, its name read, or a search
 *        reply, or pass                agent
 *
 * Most short headers take the fast path, past all but the last.
 */
#include "balancer/access/rate.h"
#include "balancer/fast_path.h"
#include "balancer/forward/forward.h"
#include "balancer/fragment/follow.h"
#include "balancer/fragment/parse.h"
#include "balancer/icmp/to_client.h"
#include "balancer/icmp/to_server.h"
#include "balancer/join/balance.h"
#include "balancer/migrate/hold.h"
#include "balancer/migrate/import.h"
#include "balancer/names/gate.h"
#include "balancer/nat/reply.h"
#include "balancer/parse/irregular.h"
#include "balancer/parse/parse.h"
#include "balancer/probe.h"
#include "balancer/quic/track.h"
#include "balancer/retry/gate.h"
#include "balancer/retry/reserve.h"
#include "balancer/search/offers.h"
#include "balancer/splice/gate.h"
#include "balancer/tcp/reset.h"
#include "balancer/tcp/route.h"
#include "balancer/trace.h"
#include "balancer/udp/route.h"

INLINE int balance_tcp(struct xdp_md *ctx, struct packet *p)
{
	p->long_header = p->shows_server_cid = false;
	identify_flow(p);
	if (is_probe(p)) {
		route_probe(p);
		return forward(ctx);
	}
	read_segment(ctx, p);

	int action = gate_segment(ctx, p);

	if (action != CONTINUE)
		return action;
	if (is_joined(configured(p, &services, p->service)))
		return balance_joined(ctx, p);
	choose_tcp_server();
	if (enabled(FEATURE_SPLICE))
		action = hold_for_agent(ctx);
	if (action == CONTINUE)
		action = enabled(FEATURE_LIMIT) && limits_tcp() ? refuse_over_limit(p) : hold_while_copying(ctx);
	if (action == CONTINUE)
		action = refuse_unserved(ctx);
	if (enabled(FEATURE_SPLICE) && action == CONTINUE)
		action = refuse_oversized(ctx);
	if (action == CONTINUE)
		action = track_tcp(ctx);
	if (enabled(FEATURE_SPLICE) && action == CONTINUE)
		action = splice_client_segment(ctx);
	return action == CONTINUE ? forward(ctx) : action;
}

INLINE int balance_udp(struct xdp_md *ctx, struct packet *p)
{
	p->long_header = p->shows_server_cid = false;
	identify_flow(p);
	if (is_probe(p)) {
		route_probe(p);
		return forward(ctx);
	}
	choose_udp_server();
	if (enabled(FEATURE_JOIN))
		p->tunnel = (struct join_header){ .kind = JOIN_TAKE };

	int action = enabled(FEATURE_LIMIT) && limits_udp() ? refuse_over_limit(p) : hold_while_copying(ctx);

	if (action == CONTINUE)
		action = track_udp(ctx);
	return action == CONTINUE ? forward(ctx) : action;
}

INLINE int balance_quic(struct xdp_md *ctx, struct packet *p)
{
	read_dcid(ctx, p);
	identify_flow(p);
	if (is_probe(p)) {
		route_probe(p);
		return forward(ctx);
	}

	if (unlikely(p->long_header)) {
		prefetch_tags(TABLE_FLOWS, p->flow_hash);
		read_long_header(ctx);

		/* What a joined server or its search sends back has passed the gates already. */
		bool is_new = !came_from_server(p) && !p->directive.search;
		int action = enabled(FEATURE_RETRY) && is_new ? retry_gate(ctx) : CONTINUE;

		if (enabled(FEATURE_NAMES) && is_new)
			action = names_gate(ctx, action);
		if (action != CONTINUE)
			return action == XDP_REDIRECT ? hand_to_agent(ctx) : action;
	}

	if (is_joined(configured(p, &services, p->service)))
		return balance_joined(ctx, p);
	choose_with_flows();

	int action = CONTINUE;

	if (is_offer(p))
		action = route_offer();
	else if (enabled(FEATURE_SEARCH) && !p->long_header && needs_owner())
		action = seek_owner(ctx);
	else if (enabled(FEATURE_LIMIT) && p->long_header && limits_quic(ctx))
		action = refuse_over_limit(p);
	if (action == CONTINUE)
		action = hold_while_copying(ctx);
	if (action == CONTINUE && keeps_to_offered_flows(p)) {
		action = track_offer(ctx, p);
	} else if (action == CONTINUE) {
		if (enabled(FEATURE_SEARCH) && (p->flow != NO_ENTRY || p->outcome == FORWARD_SEARCH_FOUND))
			settle_flow();
		action = track_quic(ctx, p);
	}
	if (unlikely(p->directive.flags & DIRECTIVE_RESERVE))
		return report_reservation(action);
	return action == CONTINUE ? forward(ctx) : action;
}

/* For a datagram that is addressed to no service. */
INLINE int handle_other(struct xdp_md *ctx, struct packet *p, const struct runtime *live)
{
	int action = enabled(FEATURE_NAT | FEATURE_DNAT) ? return_to_client(ctx) : CONTINUE;

	if (enabled(FEATURE_PROBES) && action == CONTINUE && p->in.tuple.destination_port == live->probe_port)
		action = take_probe_answer(ctx);
	if (action == CONTINUE)
		action = hold_while_copying(ctx);
	return action == CONTINUE ? pass(p, PASS_OTHER) : action;
}

INLINE int handle_datagram(struct xdp_md *ctx, struct packet *p, const struct runtime *live)
{
	int action = CONTINUE;

	if (enabled(FEATURE_JOIN) && (came_from_server(p) || (!is_tcp(p) && !p->is_fragment && has_port(ports.tunnels, p->in.tuple.destination_port))))
		action = take_from_server(ctx, p);
	if (action != CONTINUE)
		return action;

	p->service = if_served(p, find_service(p, &p->in.tuple.destination, p->in.tuple.destination_port), p->in.tcp);
	if (p->service) {
		if (unlikely(denies_client(p, p->service, &p->in.tuple.source, p->in.ipv6)) && !is_probe(p)) {
			p->long_header = false;
			return drop(p, DROP_DENIED);
		}
		if (enabled(FEATURE_NAT | FEATURE_DNAT) && unlikely(live->hops_moved))
			cancel_move(p);
		if (settings.link.unfinished_checksums)
			notice_unfinished_checksum(ctx);
	} else if ((action = handle_other(ctx, p, live)) != POSED || !enabled(FEATURE_SPLICE)) {
		return action;
	}
	return is_tcp(p) ? balance_tcp(ctx, p) : is_plain_udp(p) ? balance_udp(ctx, p) : balance_quic(ctx, p);
}

INLINE int handle_frame(struct xdp_md *ctx, struct packet *p, const struct runtime *live)
{
	enum shape shape = parse(ctx, p);
	int action;

	if (unlikely(shape == SHAPE_IRREGULAR))
		shape = parse_fragment(ctx);
	if (came_from_server(p) && p->returned.kind == JOIN_REPLY_FRAGMENT)
		return pass_reply_fragment(ctx, p);
	switch (shape) {
	case SHAPE_DATAGRAM:
		action = handle_datagram(ctx, p, live);
		if (unlikely(p->is_fragment))
			record_fragment_route();
		return action;
	case SHAPE_LATER_FRAGMENT:
		return forward_later_fragment(ctx, p);
	case SHAPE_ICMP:
		action = relay_to_server(ctx);
		if (!p->service)
			return relay_to_client(ctx);
		return action == CONTINUE ? forward(ctx) : action;
	case SHAPE_IRREGULAR:
		return refuse_irregular(ctx);
	case SHAPE_UNKNOWN_VLAN:
		return pass(p, PASS_UNKNOWN_VLAN);
	case SHAPE_FORGED_RELAY:
		return drop(p, DROP_FORGED_RELAY);
	default:
		return pass(p, PASS_OTHER);
	}
}

/* `is_unwrapped` says that the frame has been here before, inside the tunnel of `join`. */
GLOBAL int slow_path(struct xdp_md *ctx, int is_unwrapped)
{
	struct packet *p = current_packet();
	const struct runtime *live = lookup(&runtime, 0);

	if (!p || !live)
		return XDP_ABORTED;
	hold_maps();

	if (!enabled(FEATURE_JOIN) || !is_unwrapped) {
		p->generation = live_generation();
		p->returned.kind = 0;
	}
	p->service = p->server = p->cid_length = 0;
	p->is_reply = p->is_fragment = p->checksum_unfinished = false;
	if (enabled(FEATURE_RELAY))
		p->displacement = p->relay_task = 0;
	if (enabled(FEATURE_SPLICE))
		p->is_posed = p->needs_shift = false;
	p->injected = enabled(FEATURE_RETRY | FEATURE_NAMES | FEATURE_PROBES | FEATURE_SEARCH) &&
		      ctx->ingress_ifindex == live->taps[settings.link_slot % MAX_LINKS];
	p->directive = (struct directive){ .flags = p->injected ? DIRECTIVE_PROVEN : 0 };

	int action = handle_frame(ctx, p, live);

	if (action == START_AGAIN)
		return action;
	if (came_from_server(p) && p->outcome <= PASS_UNKNOWN_VLAN)
		action = drop(p, DROP_MALFORMED);
	count_outcome(p);
	if (unlikely(live->trace_budget > 0))
		trace();
	return action;
}

SEC("xdp")
int quiclb_xdp(struct xdp_md *ctx)
{
	int action = fast_path(ctx);

	if (action == CONTINUE)
		action = slow_path(ctx, false);
	return enabled(FEATURE_JOIN) && action == START_AGAIN ? slow_path(ctx, true) : action;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
